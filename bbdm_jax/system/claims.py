"""Keeping two jobs from writing the same outputs at once. Jobs with different inputs may share a folder."""

import contextlib
import json
import uuid
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import filelock

from bbdm_jax.errors import UserError, attempt, listed
from bbdm_jax.system.paths import is_remote

_PREFIX = ".bbdm-job-"


@contextlib.contextmanager
def claiming(folder: str, names: Collection[str]) -> Iterator[Callable[[], bool]]:
    """Lock these inputs' names in a folder, or raise. Yields a function that says if no other job runs.

    The lock ends when the process does. Buckets have no locks, so nothing is locked there.
    """
    if is_remote(folder):
        yield lambda: True
        return
    own = Path(folder, f"{_PREFIX}{uuid.uuid4().hex[:12]}.json")
    lock = filelock.FileLock(own.with_suffix(".lock"))
    with contextlib.ExitStack() as held:
        with attempt(f"write to {folder}", "Choose another --output."):
            own.parent.mkdir(parents=True, exist_ok=True)
            held.callback(_remove, own)
            held.enter_context(lock)
            own.with_suffix(".new").write_text(json.dumps(list(names)))
            own.with_suffix(".new").replace(own)
        # Each job writes its claim before reading others', so two simultaneous jobs cannot both proceed.
        if shared := sorted({name for theirs in _of_others(own) for name in theirs} & set(names)):
            raise UserError(
                f"Another job is writing {len(shared):,} of these outputs to {folder}. Wait for it, or "
                f"choose another --output:{listed(shared, 3)}"
            )
        yield lambda: not _of_others(own)


def _of_others(own: Path) -> list[list[str]]:
    """The names that each other running job has locked. Dead jobs' files are removed."""
    found = []
    for claim in set(own.parent.glob(f"{_PREFIX}*.json")) - {own}:
        try:
            with filelock.FileLock(claim.with_suffix(".lock"), timeout=0):
                _remove(claim)
        except filelock.Timeout:
            with contextlib.suppress(FileNotFoundError):  # It has just ended.
                found.append(json.loads(claim.read_text()))
    return found


def _remove(claim: Path) -> None:
    for ending in (".json", ".new", ".lock"):
        claim.with_suffix(ending).unlink(missing_ok=True)
