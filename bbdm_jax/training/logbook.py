"""What training writes as it goes: metrics.jsonl, TensorBoard events and the progress bar."""

import json
import logging
import math
import os
import sys
import time

from etils import epath
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event
from tqdm import tqdm

from bbdm_jax import files


def _lines_up_to(path: epath.Path, step: int) -> list[str]:
    """Steps beyond the checkpoint will be trained and logged again. A line cut by a kill is among them."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    kept = []
    for line in lines:
        try:
            if line.endswith("\n") and json.loads(line)["step"] <= step:
                kept.append(line)
        except (ValueError, KeyError, TypeError):
            logging.getLogger("bbdm").warning(f"Dropping a damaged line of {path}: {line[:60]!r}")
    return kept


class Logbook:
    """The lead host's record of one stage of training, from step `start` on."""

    def __init__(self, folder: epath.Path, title: str, start: int, steps: int, batch_size: int) -> None:
        self._path = folder / "metrics.jsonl"
        self._lines = _lines_up_to(self._path, start)
        files.write_text(self._path, "".join(self._lines))
        (folder / "tensorboard").mkdir(exist_ok=True)
        self._events = EventsWriter(os.fspath(folder / "tensorboard" / "events"))
        self._batch_size, self._last = batch_size, (start, time.monotonic())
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
        now = time.monotonic()
        speed = (step - self._last[0]) * self._batch_size / (now - self._last[1])
        self._last = (step, now)
        values = values | {"images_per_second": speed}
        line = {"step": step} | {name: v if math.isfinite(v) else None for name, v in values.items()}
        self._lines.append(json.dumps(line) + "\n")
        if files.is_remote(self._path):  # Buckets cannot append.
            files.write_text(self._path, "".join(self._lines))
        else:
            with self._path.open("a") as file:
                file.write(self._lines[-1])
        for name, value in values.items():
            self._events.write_event(
                Event(wall_time=time.time(), step=step, summary=summary.scalar(name, value))
            )
        self._events.flush()
        self._bar.set_postfix_str(f"{speed:.1f} images/s, loss {values['loss']:.4f}", refresh=False)

    def close(self) -> None:
        self._bar.close()
        self._events.close()
