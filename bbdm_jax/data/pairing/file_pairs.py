"""Pairs that are read from image files or from the slices of volumes."""

import bisect
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import Format
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.formats.scan import Scan
from bbdm_jax.system import paths
from bbdm_jax.system.paths import is_remote

_HASHED_FILES, _HASHED_BYTES = 10_000, 256 * 2**20


class Entry(NamedTuple):
    """The files of one pair. They are one file for a side-by-side image or a plain photo."""

    key: str  # Decides the hold-out; the same in both directions.
    name: str
    source: str
    target: str
    group: str = ""  # The patient, slide or scene, if a list says.


class FilePairs:
    """One pair for each slice of each entry. With `target_half`, each image file holds both sides.

    All files are taken to have the axes of `format`.
    """

    def __init__(
        self, entries: Sequence[Entry], target_half: str | None = None, format: Format = known.PICTURE
    ) -> None:
        self.entries, self.target_half, self._format = entries, target_half, format
        self.stacked = "Z" in format.axes
        self._starts: Sequence[int] = range(len(entries) + 1)
        if self.stacked:
            self._starts = [0, *itertools.accumulate(map(self._depth, entries))]

    def __len__(self) -> int:
        return self._starts[-1]

    def name(self, i: int) -> str:
        entry, index = self.place(i)
        return self._scan(entry.source).slice_name(entry.name, index)

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        entry, index = self.place(i)
        source = self._scan(entry.source).plane(index)
        if self.target_half is None:
            return source, source if entry.target == entry.source else self._scan(entry.target).plane(index)
        half, odd = divmod(source.shape[1], 2)
        if odd:
            raise UserError(
                f"{entry.source} is {source.shape[1]} pixels wide, so it is not two equal halves. "
                "Mend or remove it, or put sources and targets in folders named source and target."
            )
        left, right = source[:, :half], source[:, half:]
        return (left, right) if self.target_half == "right" else (right, left)

    def fingerprint(self) -> str:
        return _fingerprint(self.entries, "volumes" if self.stacked else str(self.target_half))

    def place(self, i: int) -> tuple[Entry, int]:
        """The entry and the slice that make a pair."""
        k = bisect.bisect_right(self._starts, i) - 1
        return self.entries[k], i - self._starts[k]

    def span(self, i: int) -> range:
        """The pairs that are slices of the same entry."""
        k = bisect.bisect_right(self._starts, i) - 1
        return range(self._starts[k], self._starts[k + 1])

    def wholes(self) -> Iterator[tuple[str, range, Scan]]:
        """Each entry's name, the pairs that it makes, and its source."""
        for entry, span in zip(self.entries, itertools.pairwise(self._starts), strict=True):
            yield entry.name, range(*span), self._scan(entry.source)

    def _scan(self, path: str) -> Scan:
        return Scan(path, self._format)

    def _depth(self, entry: Entry) -> int:
        source, target = self._scan(entry.source).depth, self._scan(entry.target).depth
        if source != target:
            raise UserError(
                f"{entry.source} has {source} slices but {entry.target} has {target}. "
                "Resample the two onto one grid."
            )
        return source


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
