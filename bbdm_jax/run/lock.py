"""One trainer for each workdir."""

import contextlib
import threading
import time
from collections.abc import Iterator

import filelock
from etils import epath

from bbdm_jax.errors import UserError, log
from bbdm_jax.run.workdir import LOCK
from bbdm_jax.system import files, parallel
from bbdm_jax.system.paths import is_remote

LEASE_SECONDS = 60.0


@contextlib.contextmanager
def sole_trainer(workdir: epath.Path) -> Iterator[None]:
    """Lock the workdir, or raise if another trainer has it. The lock ends when the process does."""
    with contextlib.ExitStack() as held:
        with parallel.failing_together():
            if parallel.is_lead():
                try:
                    if is_remote(workdir):
                        held.enter_context(_lease(workdir / ".lease"))
                    else:
                        workdir.mkdir(parents=True, exist_ok=True)
                        held.enter_context(filelock.FileLock(str(workdir / LOCK), timeout=0))
                except TimeoutError:
                    raise UserError(
                        f"Another trainer is using {workdir}. Stop it, or choose another --workdir."
                    ) from None
                files.remove_abandoned(workdir)
        yield


@contextlib.contextmanager
def _lease(path: epath.Path) -> Iterator[None]:
    """A lock for buckets. The holder keeps rewriting a file, so an unchanging file is abandoned."""
    if path.exists():
        log.info(f"Waiting up to {LEASE_SECONDS:.0f} s to see if {path} is still held.")
        seen, deadline = path.read_text(), time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(LEASE_SECONDS / 20)
            if path.exists() and path.read_text() != seen:
                raise TimeoutError
    done = threading.Event()

    def renew() -> None:
        while not done.wait(LEASE_SECONDS / 4):
            with contextlib.suppress(Exception):  # A failed renewal is retried at the next interval.
                path.write_text(str(time.time_ns()))

    path.write_text(str(time.time_ns()))
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        path.unlink(missing_ok=True)
