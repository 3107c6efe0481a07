"""Listing and opening files, on a local disk or in a bucket.

Paths are plain strings here: a path object for each of a million files would dominate start-up.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import IO

import fsspec
from etils import epath

from bbdm_jax.errors import attempt, log
from bbdm_jax.system.locations import locate

LEDGER = ".bbdm-outputs"  # Starts the name of the file in which a sampling job records what it wrote.
INPUTS = "inputs.csv"  # Where it says how familiar each input was.
_JUNK = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "$recycle.bin", "icon\r"})

# By default gcsfs remembers listings for ever, so a host would never see the files that the others write.
fsspec.config.conf.setdefault("gcs", {}).setdefault("cache_timeout", 0)


def is_remote(path: epath.PathLike) -> bool:
    return "://" in os.fspath(path)


def absolute(path: str | os.PathLike[str]) -> str:
    text = locate(path)
    return text.rstrip("/") if is_remote(text) else os.path.abspath(text)


def is_junk(name: str) -> bool:
    """Whether a file or folder is one that operating systems and editors leave behind."""
    return name.startswith((".", "~$")) or name.lower() in _JUNK


def subfolders(folder: str) -> list[str]:
    return sorted(name for name, is_folder in _entries(folder) if is_folder and not is_junk(name))


def names_in(folder: str, unless: Callable[[str], object] = lambda name: False) -> list[str]:
    """The names of a folder's files."""
    return sorted(
        name for name, is_folder in _entries(folder) if not (is_folder or unless(name) or is_junk(name))
    )


def walk(folder: str, is_one: Callable[[str, set[str]], bool] = lambda path, names: False) -> list[str]:
    """Sorted relative paths of the files under `folder`, without junk or sub-folders that we wrote.

    A sub-folder counts as one file if `is_one` says so, given its path and the names in it.
    """

    def visit(path: str, prefix: str, parents: frozenset[str]) -> Iterator[str]:
        real = resolve(path)
        if real in parents:  # A link to a parent would never end.
            return
        entries = _entries(path)
        if prefix and _is_ours({name for name, _ in entries}):
            log.info("Passing over %s, which holds a run or its outputs.", path)
            return
        if prefix and is_one(path, {name for name, _ in entries}):
            yield prefix[:-1]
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
    """The canonical path, with links resolved."""
    return path if is_remote(path) else os.path.realpath(path)


def _entries(folder: str) -> list[tuple[str, bool]]:
    with attempt(f"list {folder}", "Check the path."):
        if is_remote(folder):
            _, folders, names = next(iter(epath.Path(folder).walk(on_error=_unless_absent)), (None, [], []))
            found = [(name.rstrip("/"), True) for name in folders] + [(name, False) for name in names]
        else:
            with os.scandir(folder) as entries:
                found = [(entry.name, entry.is_dir()) for entry in entries]
    return [entry for entry in found if entry[0]]


def _unless_absent(error: OSError) -> None:
    """Raise listing errors. By default, a folder that cannot be listed would seem empty."""
    if not isinstance(error, FileNotFoundError):
        raise error


def exists(path: str) -> bool:
    return epath.Path(path).exists() if is_remote(path) else os.path.exists(path)


def is_folder(path: str) -> bool:
    return epath.Path(path).is_dir() if is_remote(path) else os.path.isdir(path)


def open_binary(path: str) -> IO[bytes]:
    with attempt(f"open {path}", "Restore or remove it."):
        return epath.Path(path).open("rb") if is_remote(path) else open(path, "rb")


@contextlib.contextmanager
def local_copy(path: str, ending: str) -> Iterator[str]:
    """The file's own path if that is local, printable and has this ending; else a temporary copy's."""
    if not is_remote(path) and path.isprintable() and path.endswith(ending):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with open_binary(path) as file, open(name := f"{folder}/copy{ending}", "wb") as copy:
            shutil.copyfileobj(file, copy)
        yield name


@contextlib.contextmanager
def written_to(file: IO[bytes], ending: str) -> Iterator[str]:
    """A temporary path with this ending. What is written there is then copied into `file`."""
    with tempfile.TemporaryDirectory() as folder:
        yield (name := f"{folder}/written{ending}")
        with open(name, "rb") as written:
            shutil.copyfileobj(written, file)


def stamp(path: str) -> tuple[int, int]:
    """Size and modification time: changes when the file does, without reading it."""
    with attempt(f"open {path}", "Restore or remove it."):
        if is_remote(path):
            remote = epath.Path(path).stat()
            return remote.length, remote.mtime
        local = os.stat(path)
    return local.st_size, local.st_mtime_ns
