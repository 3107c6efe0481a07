"""Timing a whole command, for against_unet.py and against_release.py."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path


def seconds(
    command: Sequence[object], cache: Path, folder: Path | None = None, until: Path | None = None
) -> float:
    """To the command's end, or `until` there is something in a file. Compiled programs go to `cache`."""
    words = list(map(str, command))
    caches = {name: str(cache / name) for name in ("BBDM_CACHE", "TORCHINDUCTOR_CACHE_DIR")}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(words, cwd=folder, env=os.environ | caches, stdout=log, stderr=log)
        while process.poll() is None and not (until and until.exists() and until.stat().st_size):
            time.sleep(0.02)
        taken = time.perf_counter() - start
        if process.wait():
            log.seek(0)
            raise SystemExit(f"{' '.join(words)} failed:\n{log.read()[-3000:]}")
    return taken
