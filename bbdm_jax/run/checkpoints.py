"""Orbax checkpoints: written atomically in the background, and verified when read.

A checkpoint is `<step>/arrays`, a flat dictionary such as {"ema.conv_in.kernel": ...}, and `<step>/notes`,
JSON with a checksum for each array.
"""

import functools
import json
import os
import re
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from bbdm_jax.errors import UserError, log
from bbdm_jax.networks.params import Params
from bbdm_jax.system import files, parallel, paths
from bbdm_jax.system.paths import is_remote

EMA = "ema."
PAUSES = (0.2, 1.0)
"""Seconds to wait before each retry of a failed read."""
_STORE_FAILED = re.compile(
    r"os_error_code='(?!2')|"
    r"^(UNAVAILABLE|DEADLINE_EXCEEDED|PERMISSION_DENIED|UNAUTHENTICATED|RESOURCE_EXHAUSTED|ABORTED|"
    r"CANCELLED|INTERNAL|UNKNOWN):"
)
"""Matches I/O failures in TensorStore's messages. It raises ValueError for every kind of error."""
_STARTING = threading.Lock()
"""Orbax numbers a process's saves with one counter, so two that start at once would hang."""
Found = TypeVar("Found")


class _DamagedError(Exception):
    """A checkpoint's files are readable, but their content is corrupt."""


def _word_sum(array: Any) -> int:
    return int(np.ascontiguousarray(array).view(np.uint32).sum(dtype=np.uint32))


def _checksums(arrays: dict[str, jax.Array]) -> dict[str, int]:
    """Sums of 32-bit words, which come out the same however the arrays are split over hosts."""
    own = [
        sum(_word_sum(shard.data) for shard in array.addressable_shards if shard.replica_id == 0)
        for array in arrays.values()
    ]
    return dict(zip(arrays, (parallel.gather(np.array(own, np.int64)).sum(0) % 2**32).tolist(), strict=True))


def _one_copy(array: jax.Array) -> jax.Array:
    """One replica of a replicated array. Orbax would split the write, which only slows a single host."""
    return array.addressable_data(0) if array.is_fully_addressable and array.is_fully_replicated else array


class Writer:
    """Saves into one folder and keeps its newest `keep` checkpoints. All hosts take part."""

    def __init__(self, folder: epath.Path, keep: int) -> None:
        self._folder = folder
        # Two writers may save at once, and hosts meet at barriers by name.
        prefix = folder.name if jax.process_count() > 1 else f"{folder.parent.name}-{folder.name}"
        barriers = ocp.options.MultiprocessingOptions(barrier_sync_key_prefix=prefix)
        options = ocp.CheckpointManagerOptions(
            max_to_keep=keep, cleanup_tmp_directories=True, multiprocessing_options=barriers
        )
        self._manager = ocp.CheckpointManager(paths.resolve(str(folder)), options=options)

    def save(self, step: int, arrays: dict[str, jax.Array], **notes: Any) -> None:
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(jax.tree.map(_one_copy, arrays)),
            notes=ocp.args.JsonSave({"checksums": _checksums(arrays), **notes}),
        )
        if step not in self._manager.all_steps():
            with _STARTING:
                self._guard(lambda: self._manager.save(step, args=items, force=True))

    def check(self) -> None:
        """Raise the error of a save that has failed in the background, without waiting for one."""
        if not self._manager.is_saving_in_progress():
            self.wait()

    def wait(self) -> None:
        """Wait for the save that is under way."""
        self._guard(self._manager.wait_until_finished)

    def close(self) -> None:
        self.wait()
        self._manager.close()

    def _guard(self, write: Callable[[], Any]) -> None:
        try:
            write()
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
            raise UserError(
                f"A checkpoint could not be written to {self._folder} ({_short_reason(error)}). "
                "Earlier ones are intact. Free disk space or fix the permissions, then run the same command "
                "to carry on."
            ) from error


def _short_reason(error: Exception) -> str:
    if code := re.search(r"os_error_code='(\d+)'", str(error)):
        return os.strerror(int(code[1]))
    return getattr(error, "strerror", None) or str(error)[:160].split("\n")[0]


def steps(folder: epath.Path) -> list[int]:
    """The finished checkpoints in a folder, oldest first."""
    found = [path for path in folder.iterdir() if path.name.isdecimal()] if files.exists(folder) else []
    # A local checkpoint is renamed only once complete. Orbax's check would mistake an I/O error for False.
    remote = is_remote(folder)
    return sorted(int(path.name) for path in found if not remote or ocp.utils.is_checkpoint_finalized(path))


def _notes(folder: epath.Path, step: int) -> dict[str, Any]:
    return json.loads((folder / str(step) / "notes" / "metadata").read_text())


def _read(folder: epath.Path, step: int, prefix: str) -> Params:
    checksums = {
        name: total for name, total in _notes(folder, step)["checksums"].items() if name.startswith(prefix)
    }
    as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in checksums}
    expected = ocp.args.PyTreeRestore(
        item=dict.fromkeys(checksums, 0), restore_args=as_numpy, partial_restore=True
    )
    arrays = ocp.PyTreeCheckpointHandler().restore(
        epath.Path(paths.resolve(f"{folder}/{step}/arrays")), args=expected
    )
    for name, total in checksums.items():
        if _word_sum(arrays[name]) != total:
            raise ValueError(f"{name} does not match its checksum")
    return {name.removeprefix(prefix): np.asarray(arrays[name]) for name in checksums}


def _is_damage(error: Exception) -> bool:
    about_content = FileNotFoundError | ValueError | LookupError | TypeError | AttributeError
    return isinstance(error, about_content) and not _STORE_FAILED.search(str(error))


def _with_retries(read: Callable[[], Found], path: epath.Path) -> Found:
    """Retry a read. The checkpoint counts as damaged only if every attempt finds corrupt content."""
    errors = []
    for pause in (0, *PAUSES):
        time.sleep(pause)
        try:
            return read()
        except MemoryError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            errors.append(error)
    for failure in errors:
        if not _is_damage(failure):
            raise UserError(
                f"Checkpoint {path} could not be read ({_short_reason(failure)}), and is left as it is. "
                "Check the disk and the permissions, then run the same command. "
                "To do without it, move it out of that folder."
            ) from failure
    raise _DamagedError(_short_reason(errors[-1]))


def newest_notes(folder: epath.Path) -> dict[str, Any]:
    """What was saved with the newest checkpoint. Empty if there is none, or if it is damaged."""
    found = steps(folder)
    try:
        return _with_retries(lambda: _notes(folder, found[-1]), folder / str(found[-1])) if found else {}
    except _DamagedError:
        return {}


def read_newest(folder: epath.Path, prefix: str = "") -> tuple[int, Params] | None:
    """The newest intact checkpoint's step, and its arrays under `prefix`. None if there never was one."""
    found = steps(folder)
    for step in reversed(found):
        try:
            return step, _with_retries(functools.partial(_read, folder, step, prefix), folder / str(step))
        except _DamagedError as error:
            if steps(folder) != found:  # A trainer has replaced it meanwhile.
                return read_newest(folder, prefix)
            log.warning(f"Checkpoint {folder / str(step)} is damaged ({error}). Trying the one before it.")
    if found:
        raise UserError(
            f"Every checkpoint in {folder} is damaged. Restore one from a copy, or use a new workdir."
        )
    return None


def quarantine(folder: epath.Path, after: int) -> None:
    """Rename the checkpoints after step `after`, so that training can write those steps again."""
    for step in steps(folder):
        if step > after:
            (folder / str(step)).rename(folder / f"damaged-{step}-at-{int(time.time())}.kept")
