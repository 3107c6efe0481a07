"""The cache of unpacked scans. Training reads slices in random order, which compression hinders."""

import contextlib
import hashlib
import math
import os
import threading
from collections.abc import Callable, Iterable

import numpy as np
from etils import epath

from bbdm_jax.errors import UserError, attempt
from bbdm_jax.formats.axes import read_raw
from bbdm_jax.formats.format import Header, Region
from bbdm_jax.system import files
from bbdm_jax.system.locations import cache_dir

DEFAULT_GIGABYTES = 20
_LOCKS = [threading.Lock() for _ in range(8)]


def read(
    key: object, header: Header, slabs: Callable[[], Iterable[np.ndarray]], region: Region
) -> np.ndarray:
    """A region of the scan that `key` stands for. `slabs` gives all its values, in order."""
    digest = hashlib.sha256(repr((key, header.shape, header.dtype)).encode(errors="surrogateescape"))
    path = cache_dir() / "volumes" / f"{digest.hexdigest()[:32]}.raw"
    size = math.prod(header.shape) * header.dtype.itemsize

    def cached() -> np.ndarray | None:
        with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:  # Others may evict it.
            if os.fstat(file.fileno()).st_size == size:
                with contextlib.suppress(OSError):
                    os.utime(path)
                return read_raw(file, 0, header.shape, header.dtype, region)
        return None

    while (values := cached()) is None:
        with _LOCKS[digest.digest()[0] % len(_LOCKS)]:
            if (values := cached()) is not None:
                break
            _make_room(str(path.parent), size)
            cure = "Free some space, or set $BBDM_CACHE to another folder."
            with attempt(f"write {path}", cure), files.replacing(epath.Path(path)) as unpacked:
                for slab in slabs():
                    unpacked.write(np.ascontiguousarray(slab, header.dtype).data)
    return values


def _make_room(folder: str, size: int) -> None:
    """Evict the least recently read scans until `size` more bytes fit."""
    text = os.environ.get("BBDM_VOLUME_CACHE_GB") or DEFAULT_GIGABYTES
    try:
        room = float(text) * 1e9 - size
    except ValueError:
        raise UserError(f"$BBDM_VOLUME_CACHE_GB is {text!r}. Set it to a number, such as 50.") from None
    files.remove_abandoned(folder)
    held = []
    for name in os.listdir(folder) if os.path.isdir(folder) else ():
        with contextlib.suppress(FileNotFoundError):
            if name.endswith((".raw", ".npy")):
                held.append((os.stat(f"{folder}/{name}"), f"{folder}/{name}"))
    for status, path in sorted(held, key=lambda one: -one[0].st_mtime_ns):
        if (room := room - status.st_size) < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)
