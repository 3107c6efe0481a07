"""What training writes as it goes: metrics.jsonl, TensorBoard events and the progress bar."""

import contextlib
import json
import math
import os
import sys
import time
from collections.abc import Iterator

from etils import epath
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tqdm import tqdm

from bbdm_jax.errors import log
from bbdm_jax.system import files
from bbdm_jax.system.paths import is_remote


def _lines_up_to(path: epath.Path, step: int) -> list[str]:
    """The log's complete lines up to `step`. Later steps will be trained and logged again."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    kept = []
    for line in lines:
        try:
            if line.endswith("\n") and json.loads(line)["step"] <= step:
                kept.append(line)
        except (ValueError, KeyError, TypeError):
            log.warning(f"Dropping a damaged line of {path}: {line[:60]!r}")
    return kept


class StepTimer:
    """Times the training steps, without compilation, validation, saving or previews."""

    def __init__(self) -> None:
        self.steps, self._since = 0, time.monotonic()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Exclude a block from the timing. The devices must be idle when it begins."""
        began = time.monotonic()
        yield
        self._since += time.monotonic() - began

    def take(self, batch_size: int) -> dict[str, float]:
        """The throughput since the last call, or nothing if no step was timed."""
        steps, now = self.steps, time.monotonic()
        self.steps, self._since, seconds = 0, now, now - self._since
        return {"images_per_second": steps * batch_size / seconds} if steps else {}


class MetricsWriter:
    """Writes one stage's metrics on the lead host, from step `start` on."""

    def __init__(self, folder: epath.Path, title: str, start: int, steps: int) -> None:
        self._path = folder / "metrics.jsonl"
        self._lines = _lines_up_to(self._path, start)
        files.write_text(self._path, "".join(self._lines))
        self._in_sync = True  # False after a failed write: the next one rewrites the whole file.
        if not is_remote(folder):
            (folder / "tensorboard").mkdir(exist_ok=True)
        self._events = EventsWriter(os.fspath(folder / "tensorboard" / "events"))
        restart = SessionLog(status=SessionLog.START)  # TensorBoard drops the events from this step on.
        self._events.write_event(Event(wall_time=time.time(), step=start + 1, session_log=restart))
        self._bar = tqdm(
            desc=title,
            initial=start,
            total=steps,
            mininterval=0.2 if sys.stderr.isatty() else 30,
            dynamic_ncols=True,
            bar_format="{l_bar}{bar}| {n}/{total} [{elapsed}, {remaining} left{postfix}]",
        )

    def advance(self) -> None:
        self._bar.update()

    def record(self, step: int, values: dict[str, float]) -> None:
        line = {"step": step} | {name: v if math.isfinite(v) else None for name, v in values.items()}
        self._lines.append(json.dumps(line) + "\n")
        appends, self._in_sync = self._in_sync and not is_remote(self._path), False  # Buckets can't append.
        if appends:
            with self._path.open("a") as file:
                file.write(self._lines[-1])
        else:
            files.write_text(self._path, "".join(self._lines))
        self._in_sync = True
        for name, value in values.items():
            self._events.write_event(
                Event(wall_time=time.time(), step=step, summary=summary.scalar(name, value))
            )
        self._events.flush()
        speed = f"{values['images_per_second']:.1f} images/s, " if "images_per_second" in values else ""
        self._bar.set_postfix_str(f"{speed}loss {values['loss']:.4f}", refresh=False)

    def close(self) -> None:
        self._bar.close()
        self._events.close()
