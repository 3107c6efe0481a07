"""Listing, opening and safely writing files, on a local disk or in a bucket.

Paths are plain strings here: a path object for each of a million files would dominate start-up.
"""

import json
import logging
import os
from collections.abc import Callable, Iterator
from typing import IO

from etils import epath

from bbdm_jax import files
from bbdm_jax.errors import UserError
from bbdm_jax.files import is_remote, replacing
from bbdm_jax.locations import locate

LEDGER = ".bbdm-outputs"  # Starts the name of the file in which a sampling job records what it wrote.
_JUNK = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "$recycle.bin", "icon\r"})


def absolute(path: str | os.PathLike[str]) -> str:
    text = locate(path)
    return text.rstrip("/") if is_remote(text) else os.path.abspath(text)


def is_junk(name: str) -> bool:
    """Whether a file or folder is one that operating systems and editors leave behind."""
    return name.startswith((".", "~$")) or name.lower() in _JUNK


def subfolders(folder: str) -> list[str]:
    return sorted(name for name, is_folder in _entries(folder) if is_folder and not is_junk(name))


def names_in(folder: str) -> list[str]:
    return sorted(name for name, is_folder in _entries(folder) if not is_folder and not is_junk(name))


def walk(folder: str) -> list[str]:
    """Sorted relative paths of the files under `folder`, without junk or sub-folders that we wrote."""

    def visit(path: str, prefix: str, parents: frozenset[str]) -> Iterator[str]:
        real = resolve(path)
        if real in parents:  # A link to a parent would never end.
            return
        entries = _entries(path)
        if prefix and _is_ours({name for name, _ in entries}):
            logging.getLogger("bbdm").info("Passing over %s, which holds a run or its outputs.", path)
            return
        for name, is_folder in entries:
            if is_junk(name):
                continue
            if is_folder:
                yield from visit(f"{path}/{name}", f"{prefix}{name}/", parents | {real})
            else:
                yield prefix + name

    return sorted(visit(folder, "", frozenset()))


def _is_ours(names: set[str]) -> bool:
    return {"run.json", "checkpoints"} <= names or any(name.startswith(LEDGER) for name in names)


def resolve(path: str) -> str:
    """One spelling for every way to reach a file."""
    return path if is_remote(path) else os.path.realpath(path)


def _entries(folder: str) -> list[tuple[str, bool]]:
    try:
        if is_remote(folder):
            _, folders, names = next(iter(epath.Path(folder).walk()), (None, [], []))
            found = [(name.rstrip("/"), True) for name in folders] + [(name, False) for name in names]
        else:
            with os.scandir(folder) as entries:
                found = [(entry.name, entry.is_dir()) for entry in entries]
    except OSError as error:
        raise UserError(f"Cannot list {folder}: {error.strerror or error}. Check the path.") from error
    return [entry for entry in found if entry[0]]


def exists(path: str) -> bool:
    return epath.Path(path).exists() if is_remote(path) else os.path.exists(path)


def open_binary(path: str) -> IO[bytes]:
    try:
        return epath.Path(path).open("rb") if is_remote(path) else open(path, "rb")
    except OSError as error:
        raise UserError(f"Cannot open {path}: {error.strerror or error}. Restore or remove it.") from error


def stamp(path: str) -> tuple[int, int]:
    """Size and modification time: changes when the file does, without reading it."""
    try:
        if is_remote(path):
            remote = epath.Path(path).stat()
            return remote.length, remote.mtime
        local = os.stat(path)
    except OSError as error:
        raise UserError(f"Cannot open {path}: {error.strerror or error}. Restore or remove it.") from error
    return local.st_size, local.st_mtime_ns


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Afterwards `path` holds all of `content` or is as it was, even if the process is killed."""
    try:
        with replacing(epath.Path(path)) as file:
            file.write(content)
    except OSError as error:
        raise UserError(
            f"Cannot write {path}: {error.strerror or error}. Choose a writable place with free space."
        ) from error


def require_replaceable(path: str, flag: str, is_ours: Callable[[IO[bytes]], bool]) -> None:
    """Refuse to write over anything but an empty file, or an earlier one of the kind that `is_ours` knows."""
    if not files.exists(path):
        return
    if epath.Path(path).is_dir():
        raise UserError(f"{path} is a folder, where {flag} would write a file. Choose another {flag}.")
    if is_remote(path) or os.path.isfile(path):
        with open_binary(path) as file:
            if not stamp(path)[0] or is_ours(file):
                return
    raise UserError(
        f"{path} would be replaced, but this command did not write it. "
        f"Choose another {flag}, or move it away."
    )


def holds_json(file: IO[bytes], keys: set[str]) -> bool:
    """Whether it is a JSON object with these keys, or has a list of such under `results`."""
    try:
        found = json.load(file)
        return all(keys <= one.keys() for one in found.get("results") or [found])
    except (ValueError, AttributeError, TypeError):
        return False


def listed(names: list[str], limit: int = 10) -> str:
    """Names for a message, one a line."""
    more = [f"... and {len(names) - limit:,} more"] if len(names) > limit else []
    return "".join(f"\n  {name}" for name in names[:limit] + more)
