"""Writes that either happen whole or not at all, on local disks and in buckets."""

import contextlib
import io
import os
import re
import socket
import time
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any

import fsspec
import numpy as np
from etils import epath

ABANDONED_SECONDS = 3600
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"

# By default gcsfs remembers listings for ever, so a host would never see the files that the others write.
fsspec.config.conf.setdefault("gcs", {}).setdefault("cache_timeout", 0)


def is_remote(path: epath.PathLike) -> bool:
    return "://" in os.fspath(path)


def absolute(path: epath.Path) -> epath.Path:
    """epath's own `resolve` turns gs://bucket into a local folder named `gs:`."""
    return path if is_remote(path) else path.resolve()


@contextlib.contextmanager
def replacing(path: epath.Path) -> Iterator[IO[bytes]]:
    """A file that takes `path`'s place once it is written whole."""
    if is_remote(path):  # An object appears only when its upload ends.
        buffer = io.BytesIO()
        yield buffer
        path.write_bytes(buffer.getvalue())
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.parent / f".{path.name}.{_HOST}-{os.getpid()}.partial"
    try:
        with open(partial, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_abandoned(folder: epath.PathLike) -> None:
    """Delete what killed processes left of `replacing`, anywhere under `folder`.

    A writer on this host is gone if its process is; one on another host, if it has long written nothing.
    """
    for parent, _, names in () if is_remote(folder) else os.walk(folder):
        for name in names:
            if writer := re.fullmatch(r"\..*\.([0-9a-f]{8})-(\d{1,9})\.partial", name):
                path = os.path.join(parent, name)
                with contextlib.suppress(OSError):  # It has just been finished, or is another user's.
                    idle = time.time() - os.path.getmtime(path)
                    if idle > ABANDONED_SECONDS or (writer[1] == _HOST and _has_ended(int(writer[2]))):
                        os.unlink(path)


def _has_ended(process: int) -> bool:
    if os.name != "posix":  # Elsewhere signal 0 is no mere question.
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


def read_range(path: epath.Path, start: int, size: int) -> bytes:
    """Up to `size` bytes. An open file in a bucket would read megabytes ahead."""
    if is_remote(path):
        filesystem, name = fsspec.url_to_fs(os.fspath(path))
        return filesystem.cat_file(name, start, start + size)
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)


def write_text(path: epath.Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_arrays(path: epath.Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **{name: np.asarray(array) for name, array in arrays.items()})


def read_arrays(path: epath.Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)
