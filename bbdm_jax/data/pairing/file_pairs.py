"""Pairs that are read from image files, the slices of volumes, or the parts of very large images."""

import bisect
import dataclasses
import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbdm_jax.data import levels
from bbdm_jax.data.channels import Picked
from bbdm_jax.data.grids import AS_STORED, Grid
from bbdm_jax.data.views import View
from bbdm_jax.errors import Notes, UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import ALL, Reading, Region
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.formats.scan import Scan, slice_name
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
    more: tuple[str, ...] = ()  # Further sources.
    mask: str = ""
    more_targets: tuple[str, ...] = ()

    @property
    def sources(self) -> tuple[str, ...]:
        return self.source, *self.more

    @property
    def targets(self) -> tuple[str, ...]:
        return self.target, *self.more_targets

    @property
    def scans(self) -> tuple[str, ...]:
        return *self.sources, *self.targets, *filter(None, [self.mask])


@dataclass(frozen=True)
class Access:
    """How all of a dataset's files are read.

    Attributes:
        stack: whether they must be volumes, or images. By default each is what it is.
        labels: `data.labels`.
        part: the least side of the parts that images are cut into, if they are.
        picked: the channels of the sources and of the targets.
    """

    reading: Reading = dataclasses.field(default_factory=Reading)
    stack: bool | None = None
    orientation: str = AS_STORED
    labels: str = "none"
    part: int = 0
    picked: tuple[Picked, Picked] = (Picked(), Picked())
    notes: Notes = dataclasses.field(default_factory=Notes, compare=False)

    def scan(self, path: str) -> Scan:
        return Scan(path, self.reading, self.stack)

    def source(self, files: Sequence[str], mask: str = "", alone: bool = False) -> View:
        """Sources that come `alone`, without targets, may hold just the channels that are picked."""
        scans = [self.scan(file) for file in files]
        grid, is_labels = Grid(scans[0], self.orientation), self.labels in ("source", "both")
        picked = self.picked[0]._replace(optional=alone)
        return View(scans, grid, self.scan(mask) if mask else None, is_labels, picked)

    def views(self, entry: Entry) -> tuple[View, View]:
        """The source and the target, both on the first source's grid."""
        source, is_one = self.source(entry.sources, entry.mask), entry.sources == entry.targets
        if is_one and self.picked[0] == self.picked[1]:
            return source, source
        scans = source.scans if is_one else [self.scan(file) for file in entry.targets]
        target = View(scans, source.grid, source.mask, self.labels in ("target", "both"), self.picked[1])
        if is_one and (shared := set(source.chosen) & set(target.chosen)):
            raise UserError(
                f"Channel {min(shared)} of {source.path} would be in both the source and the target. Set "
                "data.source_channels and data.target_channels to different ones."
            )
        return source, target


class FilePairs:
    """One pair for each slice of each part of each entry. With `target_half`, each file holds both sides."""

    def __init__(
        self, entries: Sequence[Entry], target_half: str | None = None, access: Access | None = None
    ) -> None:
        self.entries, self.target_half, self.access = entries, target_half, access or Access(stack=False)
        self.stacked = bool(self.access.stack)
        self._brightness: dict[tuple[int, int], levels.Brightness] = {}
        self._views: list[tuple[View, View]] = []
        self._starts: Sequence[int] = range(len(entries) + 1)
        if self.stacked or self.access.part:
            self._views = [self._opened(entry) for entry in entries]
            self._starts = [0, *itertools.accumulate(math.prod(self._counts(k)) for k in range(len(entries)))]

    def __len__(self) -> int:
        return self._starts[-1]

    def name(self, i: int) -> str:
        k, index = self._place(i)
        depth, *parts = self._counts(k)
        name = self.entries[k].name + (f"/part_{index // depth:04d}" if math.prod(parts) > 1 else "")
        return slice_name(name, index % depth) if self.stacked else name

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        k, index = self._place(i)
        (source, target), region = self.views(k), self._region(k, index)
        pixels = source.read(*region)[0]
        if self.target_half is None:
            return pixels, pixels if target is source else target.read(*region)[0]
        half, odd = divmod(pixels.shape[1], 2)
        if odd:
            raise UserError(
                f"{source.path} is {pixels.shape[1]} pixels wide, so it is not two equal halves. "
                "Mend or remove it, or put sources and targets in folders named source and target."
            )
        left, right = pixels[:, :half], pixels[:, half:]
        return (left, right) if self.target_half == "right" else (right, left)

    def brightness(self, i: int, side: int) -> levels.Brightness:
        """Of the whole scan that a pair's source (0) or target (1) is cut from."""
        k, _ = self._place(i)
        if (k, side) not in self._brightness:
            view = self.views(k)[side]
            found = (
                levels.brightness(view.read, view.shape)
                if self._views
                else levels.of_array(self.read(i)[side][None])
            )
            self._brightness[k, side] = found
        return self._brightness[k, side]

    def fingerprint(self) -> str:
        access, kind = self.access, "volumes" if self.stacked else str(self.target_half)
        how = (
            repr((tuple(access.reading), access.orientation, access.part))
            if access.reading.version > 1
            else ""
        )
        return _fingerprint(self.entries, kind + how + "".join(one.key + one.text for one in access.picked))

    def entry_of(self, i: int) -> int:
        return self._place(i)[0]

    def span(self, i: int) -> range:
        """The pairs that are slices of the same volume, or of the same part of it."""
        k, index = self._place(i)
        length = (self._views and self._views[k][0].scans[0].header.period) or self._counts(k)[0]
        return range(first := i - index % length, first + length)

    def spans(self) -> Iterator[range]:
        """The pairs that each entry makes."""
        return itertools.starmap(range, itertools.pairwise(self._starts))

    def views(self, k: int) -> tuple[View, View]:
        return self._views[k] if self._views else self._opened(self.entries[k])

    def _opened(self, entry: Entry) -> tuple[View, View]:
        source, target = views = self.access.views(entry)
        self.access.notes.say(target.notes() | source.notes())
        if (self.stacked and source.shape[0] != target.shape[0]) or (
            self.access.part and source.shape != target.shape
        ):
            raise source.grid.misfit(target.scans[0])
        return views

    def _place(self, i: int) -> tuple[int, int]:
        k = bisect.bisect_right(self._starts, i) - 1
        return k, i - self._starts[k]

    def _counts(self, k: int) -> tuple[int, int, int]:
        """An entry's slices, and its parts down and across."""
        if not self._views:
            return 1, 1, 1
        depth, height, width = self._views[k][0].shape
        side = self.access.part or max(height, width)
        return depth, max(height // side, 1), max(width // side, 1)

    def _region(self, k: int, index: int) -> Region:
        depth, downs, acrosses = self._counts(k)
        down, across, z = np.unravel_index(index, (downs, acrosses, depth))

        def part(number: int, count: int, axis: int) -> slice:
            if count == 1:
                return ALL
            size = self._views[k][0].shape[axis]
            return slice(size * number // count, size * (number + 1) // count)

        return part(int(z), depth, 0), part(int(down), downs, 1), part(int(across), acrosses, 2)


def _fingerprint(entries: Sequence[Entry], kind: str) -> str:
    """Of names and contents for a small set, which may then be copied freely; else of sizes and dates."""
    scans = dict.fromkeys(scan for entry in entries for scan in entry.scans)
    files = [file for scan in scans for file in known.files_of(scan)]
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
