"""Atomic writes, on local disks and in buckets."""

import contextlib
import hashlib
import io
import json
import os
import re
import socket
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

import fsspec
import numpy as np
from etils import epath

from bbdm_jax.errors import UserError, attempt
from bbdm_jax.system import paths
from bbdm_jax.system.paths import is_remote

ABANDONED_SECONDS = 3600
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"


def exists(path: epath.PathLike) -> bool:
    """Like `os.path.exists`, but an I/O error is raised, not reported as False."""
    if is_remote(path):
        return epath.Path(path).exists()
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


@contextlib.contextmanager
def replacing(path: epath.Path) -> Iterator[IO[bytes]]:
    """Open a temporary file that atomically replaces `path` when the block ends."""
    with replacing_together() as begin, begin(path) as file:
        yield file


@contextlib.contextmanager
def replacing_together() -> Iterator[Callable[[epath.Path], contextlib.AbstractContextManager[IO[bytes]]]]:
    """Like `replacing`, for several files. None is replaced unless the whole block succeeds."""
    partials: dict[epath.Path, epath.Path] = {}
    uploads: dict[epath.Path, io.BytesIO] = {}

    @contextlib.contextmanager
    def begin(path: epath.Path) -> Iterator[IO[bytes]]:
        if is_remote(path):  # An object appears only when its upload ends.
            yield uploads.setdefault(path, io.BytesIO())
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        partials[path] = path.parent / f".{_shortened(path.name)}.{_HOST}-{os.getpid()}.partial"
        with open(partials[path], "w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    try:
        yield begin
        for path, partial in partials.items():
            partial.replace(path)
        for path, buffer in uploads.items():
            path.write_bytes(buffer.getvalue())
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def _shortened(name: str) -> str:
    """A long name's hash, so that the temporary name is not too long for the file system."""
    encoded = os.fsencode(name)
    return name if len(encoded) <= 100 else hashlib.sha256(encoded).hexdigest()[:32]


def remove_abandoned(folder: epath.PathLike) -> None:
    """Delete the temporary files that killed processes left under `folder`.

    A file is abandoned if its process on this host has ended, or if it has not changed for an hour.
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
    if os.name != "posix":  # On Windows, os.kill would end the process.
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
        np.savez(file, **arrays)


def read_arrays(path: epath.Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        # Given that argument, NumPy before 2.2 stored it as an array, and some runs hold it.
        return {name: arrays[name] for name in arrays if name != "allow_pickle"}


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Afterwards `path` holds all of `content` or is as it was, even if the process is killed."""
    cure = "Choose a writable place with free space."
    with attempt(f"write {path}", cure), replacing(epath.Path(path)) as file:
        file.write(content)


def require_replaceable(path: str, flag: str, is_ours: Callable[[IO[bytes]], bool]) -> None:
    """Raise if `path` exists, unless it is empty or `is_ours` recognises it as an earlier output."""
    if not exists(path):
        return
    if epath.Path(path).is_dir():
        raise UserError(f"{path} is a folder, where {flag} would write a file. Choose another {flag}.")
    if is_remote(path) or os.path.isfile(path):
        with paths.open_binary(path) as file:
            if not paths.stamp(path)[0] or is_ours(file):
                return
    raise UserError(
        f"{path} would be replaced, but this command did not write it. "
        f"Choose another {flag}, or move it away."
    )


def json_with(*keys: str) -> Callable[[IO[bytes]], bool]:
    """An `is_ours` test for a JSON object with these keys, or with a list of them under `results`."""

    def is_ours(file: IO[bytes]) -> bool:
        try:
            found = json.load(file)
            return all(one.keys() >= set(keys) for one in found.get("results") or [found])
        except (ValueError, AttributeError, TypeError):
            return False

    return is_ours


def write_json(path: str, value: Any) -> None:
    write_atomically(path, f"{json.dumps(value, indent=2, allow_nan=False)}\n".encode())
