"""Orbax checkpoints: written in the background, whole or not at all, and checked when read.

A checkpoint is `<step>/arrays`, a flat dictionary such as {"ema.conv_in.kernel": ...}, and `<step>/notes`,
JSON with a checksum for each array.
"""

import json
import logging
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from bbdm_jax import files, parallel
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params

log = logging.getLogger("bbdm")
EMA = "ema."


def _word_sum(array: Any) -> int:
    return int(np.ascontiguousarray(array).view(np.uint32).sum(dtype=np.uint32))


def _checksums(arrays: dict[str, jax.Array]) -> dict[str, int]:
    """Sums of 32-bit words, which come out the same however the arrays are split over hosts."""
    own = [
        sum(_word_sum(shard.data) for shard in array.addressable_shards if shard.replica_id == 0)
        for array in arrays.values()
    ]
    return dict(zip(arrays, (parallel.gather(np.array(own, np.int64)).sum(0) % 2**32).tolist(), strict=True))


class Writer:
    """Saves into one folder and keeps its newest `keep` checkpoints. All hosts take part."""

    def __init__(self, folder: epath.Path, keep: int) -> None:
        self._folder = folder
        options = ocp.CheckpointManagerOptions(max_to_keep=keep, cleanup_tmp_directories=True)
        self._manager = ocp.CheckpointManager(files.absolute(folder), options=options)

    def save(self, step: int, arrays: dict[str, jax.Array], **notes: Any) -> None:
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(arrays),
            notes=ocp.args.JsonSave({"checksums": _checksums(arrays), **notes}),
        )
        if step not in self._manager.all_steps():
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
                f"A checkpoint could not be written to {self._folder} ({_gist(error)}). Earlier ones are "
                "whole. Free disk space or mend the permissions, then run the same command to carry on."
            ) from error


def _gist(error: Exception) -> str:
    text = str(error)
    return next(
        (s for s in ("No space left on device", "File too large") if s in text), text[:160].split("\n")[0]
    )


def steps(folder: epath.Path) -> list[int]:
    """The finished checkpoints in a folder, oldest first."""
    found = [path for path in folder.iterdir() if path.name.isdigit()] if folder.exists() else []
    return sorted(int(path.name) for path in found if ocp.utils.is_checkpoint_finalized(path))


def notes(folder: epath.Path, step: int) -> dict[str, Any]:
    return json.loads((folder / str(step) / "notes" / "metadata").read_text())


def _read(folder: epath.Path, step: int, prefix: str) -> Params:
    checksums = {
        name: total for name, total in notes(folder, step)["checksums"].items() if name.startswith(prefix)
    }
    as_numpy = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in checksums}
    wanted = ocp.args.PyTreeRestore(
        item=dict.fromkeys(checksums, 0), restore_args=as_numpy, partial_restore=True
    )
    arrays = ocp.PyTreeCheckpointHandler().restore(files.absolute(folder) / str(step) / "arrays", args=wanted)
    for name, total in checksums.items():
        if _word_sum(arrays[name]) != total:
            raise ValueError(f"{name} does not match its checksum")
    return {name.removeprefix(prefix): np.asarray(arrays[name]) for name in checksums}


def read_newest(folder: epath.Path, prefix: str = "") -> tuple[int, Params] | None:
    """The newest whole checkpoint's step, and its arrays under `prefix`. None if there never was one."""
    found = steps(folder)
    for step in reversed(found):
        try:
            return step, _read(folder, step, prefix)
        except MemoryError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds for a broken file.
            log.warning(
                f"Checkpoint {folder / str(step)} is damaged ({_gist(error)}). Trying the one before it."
            )
    if found:
        raise UserError(
            f"Every checkpoint in {folder} is damaged. Restore one from a copy, or use a new workdir."
        )
    return None


def set_aside(folder: epath.Path, after: int) -> None:
    """Rename the checkpoints beyond a step, so that training can write those steps again."""
    for step in steps(folder):
        if step > after:
            (folder / str(step)).rename(folder / f"damaged-{step}-at-{int(time.time())}.kept")
