"""Pairs that are read from image files or from the slices of volumes."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from bbdm_jax.data import images, paths, volumes
from bbdm_jax.data.images import Pixels
from bbdm_jax.errors import UserError
from bbdm_jax.files import is_remote

_HASHED_FILES, _HASHED_BYTES = 10_000, 256 * 2**20


class Entry(NamedTuple):
    """The files of one pair. They are one file for a side-by-side image or a plain photo."""

    key: str  # Decides the hold-out; the same in both directions.
    name: str
    source: str
    target: str


class FilePairs:
    """One pair for each entry. With `target_half`, each file holds both images."""

    def __init__(self, entries: Sequence[Entry], target_half: str | None = None) -> None:
        self.entries = entries
        self.target_half = target_half

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        return f"FilePairs({len(self)})"

    def name(self, i: int) -> str:
        return self.entries[i].name

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        entry = self.entries[i]
        source = images.read_image(entry.source)
        if self.target_half is None:
            return source, source if entry.target == entry.source else images.read_image(entry.target)
        half, odd = divmod(source.shape[1], 2)
        if odd:
            raise UserError(
                f"{entry.source} is {source.shape[1]} pixels wide, so it is not two equal halves. "
                "Mend or remove it, or put sources and targets in folders named source and target."
            )
        left, right = source[:, :half], source[:, half:]
        return (left, right) if self.target_half == "right" else (right, left)

    def fingerprint(self) -> str:
        return _fingerprint(self.entries, str(self.target_half))


class VolumePairs:
    """One pair for each slice of each entry."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = entries
        self._slices: list[tuple[Entry, int]] = []
        self._starts = [0]
        for entry in entries:
            source, target = volumes.volume_shape(entry.source), volumes.volume_shape(entry.target)
            if source[2] != target[2]:
                raise UserError(
                    f"{entry.source} has {source[2]} slices but {entry.target} has {target[2]}. "
                    "Resample the two onto one grid."
                )
            self._slices += [(entry, index) for index in range(source[2])]
            self._starts.append(len(self._slices))

    def __len__(self) -> int:
        return len(self._slices)

    def __repr__(self) -> str:
        return f"VolumePairs({len(self)})"

    def slices_of(self, volume: int) -> range:
        """The pairs that make up the entry with this index."""
        return range(self._starts[volume], self._starts[volume + 1])

    def name(self, i: int) -> str:
        entry, index = self._slices[i]
        return volumes.slice_name(entry.name, index)

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        entry, index = self._slices[i]
        return volumes.read_slice(entry.source, index), volumes.read_slice(entry.target, index)

    def fingerprint(self) -> str:
        return _fingerprint(self.entries, "volumes")


def _fingerprint(entries: Sequence[Entry], kind: str) -> str:
    """Of names and contents for a small set, which may then be copied freely; else of sizes and dates."""
    files = list(dict.fromkeys(file for entry in entries for file in (entry.source, entry.target)))
    remote = bool(files) and is_remote(files[0])
    with ThreadPoolExecutor(32) as pool:  # In a bucket each stamp is a request.
        stamps = list(pool.map(paths.stamp, files) if remote else map(paths.stamp, files))
    small = not remote and len(files) <= _HASHED_FILES and sum(size for size, _ in stamps) <= _HASHED_BYTES
    digest = hashlib.sha256(kind.encode())
    for entry in entries:
        digest.update(entry.name.encode(errors="surrogateescape") + b"\0")
    for file, stamp in zip(files, stamps, strict=True):
        if small:
            with paths.open_binary(file) as stream:
                digest.update(stream.read())
        else:
            digest.update(repr(stamp).encode())
    return digest.hexdigest()[:32]
