"""Scans resampled onto one grid by their world coordinates, and read as the channels of one array."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from bbdm_jax.data.channels import Picked
from bbdm_jax.data.grids import Affine, Grid, Shape, cautions, described
from bbdm_jax.data.resampling import Spacing, in_words, resampled
from bbdm_jax.formats import known
from bbdm_jax.formats.format import ALL, Region
from bbdm_jax.formats.pixels import masked, missing_in
from bbdm_jax.formats.scan import Planes, Scan

_MIN_OVERLAP, _FULL_OVERLAP = 0.25, 0.95
_PROBES = 16  # Along each axis, to measure an overlap.


@dataclass(frozen=True)
class View:
    """`scans` on `grid`. Voxels that they do not cover, or that lie outside `mask`, are missing.

    With `labels`, values are never interpolated. `picked` selects among all the scans' channels. With a
    `spacing`, the result is resampled from the grid to that.
    """

    scans: Sequence[Scan]
    grid: Grid
    mask: Scan | None = None
    labels: bool = False
    picked: Picked = Picked()
    spacing: Spacing | None = None

    @property
    def path(self) -> str:
        return ",".join(scan.path for scan in self.scans)

    @functools.cached_property
    def shape(self) -> Shape:
        """Slices, rows and columns. A file with no spatial geometry keeps its own shape."""
        if not self.spacing:
            return self.scans[0].header.shape[:3] if self._matrices[0] is None else self.grid.shape
        own = self.grid.spacing
        own = (0.0, *own[1:]) if own and (self.grid.scan.header.period or self.grid.shape[0] == 1) else own
        return self.spacing.shape_of(self.on_own_grid.shape, own, self.grid.scan.path)

    @functools.cached_property
    def on_own_grid(self) -> "View":
        return dataclasses.replace(self, spacing=None) if self.spacing else self

    @property
    def is_resampled(self) -> bool:
        return self.shape != self.on_own_grid.shape

    @property
    def channels(self) -> int:
        return len(self.chosen)

    @functools.cached_property
    def chosen(self) -> list[int]:
        """Its channels, among those of all its scans."""
        return self.picked.among(self._channel_names, self.path)

    @property
    def channel_origins(self) -> list[tuple[str, str]]:
        """Each channel's file, and its name there, if it has one."""
        return [(self.scans[self._origins[k][0]].path, self._channel_names[k]) for k in self.chosen]

    @property
    def may_have_gaps(self) -> bool:
        return any(not scan.format.is_plain or scan.reading.nodata != "auto" for scan in self.scans)

    def notes(self) -> dict[str, str]:
        """Warnings about how it is read, keyed by their kind. Raises if it cannot be read."""
        if self.spacing:
            return self.on_own_grid.notes() | self._spacing_notes(self.spacing)
        notes: dict[str, str] = {}
        for scan, matrix in zip(self._all, self._matrices, strict=True):
            notes |= cautions(self.grid, scan)
            if not scan.format.is_plain and scan.header.guess:
                notes["guess"] = f"{scan.path} {scan.header.guess}"
            if matrix is not None and not is_exact(matrix):
                notes["resampled"] = (
                    f"{scan.path} ({described(scan)}) is resampled onto the grid of {self.grid.scan.path} "
                    f"({described(self.grid.scan)}), by their headers."
                )
            if (
                matrix is not None
                and (share := _overlap(matrix, self.shape, scan.header.shape)) < _FULL_OVERLAP
            ):
                notes["partial"] = (
                    f"{scan.path} covers {share:.0%} of {self.grid.scan.path}. The rest is left out."
                )
        return notes

    def read(self, z: slice = ALL, y: slice = ALL, x: slice = ALL) -> Planes:
        """The values in their own type, masked where there are no data."""
        if self.spacing:
            own = self.on_own_grid
            if self.is_resampled:
                return resampled(own.read, own.shape, self.shape, (z, y, x), self.labels)
            return own.read(z, y, x)

        def part(k: int, channels: Sequence[int] = ()) -> Planes:
            scan, matrix = self._all[k], self._matrices[k]
            if matrix is None:
                return scan.read(z, y, x, channels)
            return _sampled(scan, matrix, self.shape, (z, y, x), self.labels or scan is self.mask, channels)

        if self.picked.text:  # A gap in a channel that is not picked is no gap.
            runs = itertools.groupby((self._origins[k] for k in self.chosen), lambda origin: origin[0])
            parts = [part(k, [channel for _, channel in run]) for k, run in runs]
        else:
            parts = [part(k) for k in range(len(self.scans))]
        gaps = [~inside(part(len(self.scans)), self.mask)] if self.mask else []
        if len(parts) == 1:
            return masked(parts[0], gaps[0] if gaps else None)
        gaps += [missing for one in parts if (missing := missing_in(one)) is not None]
        joined = np.concatenate([np.ma.getdata(one) for one in parts], -1)
        return masked(joined, np.any(gaps, 0) if gaps else None)

    def _spacing_notes(self, spacing: Spacing) -> dict[str, str]:
        path, planned = self.grid.scan.path, in_words(spacing.millimetres)
        if not any(self.grid.spacing):
            return {"no spacing": f"{path} gives no spacing, and is taken to have the model's, {planned}."}
        if not self.is_resampled:
            return {}
        shapes = ("x".join(map(str, view.shape)) for view in (self.on_own_grid, self))
        return {
            "other spacing": f"{path} has a spacing of {in_words(self.grid.spacing)}, and the model's is "
            f"{planned}. It is resampled from {' to '.join(shapes)} voxels, and its outputs back."
        }

    @functools.cached_property
    def _origins(self) -> list[tuple[int, int]]:
        """Each of the scans' channels, as its scan's number and its own."""
        return [(k, channel) for k, scan in enumerate(self.scans) for channel in range(scan.header.shape[-1])]

    @functools.cached_property
    def _channel_names(self) -> list[str]:
        return [dict(enumerate(self.scans[k].header.channel_names)).get(own, "") for k, own in self._origins]

    @property
    def _all(self) -> list[Scan]:
        return [*self.scans, *filter(None, [self.mask])]

    @functools.cached_property
    def _matrices(self) -> list[Affine | None]:
        matrices = [self.grid.onto(scan) for scan in self._all]
        for scan, matrix in zip(self._all, matrices, strict=True):
            if matrix is None:
                if len(matrices) > 1 and scan.header.shape[:3] != self.grid.shape:
                    raise self.grid.misfit(scan)
                continue
            ours, theirs = self.grid.shape, scan.header.shape
            if (
                max(_overlap(matrix, ours, theirs), _overlap(np.linalg.inv(matrix), theirs, ours))
                < _MIN_OVERLAP
            ):
                raise self.grid.misfit(scan)
        return matrices


def inside(mask: Planes, scan: Scan) -> Bool[np.ndarray, "z h w"]:
    """Values above 0 are inside the mask; above 127 in a JPEG, because of its compression noise."""
    return np.ma.filled(mask, 0).max(-1) > (127 if scan.format is known.LOSSY else 0)


def is_exact(matrix: Affine) -> bool:
    """Whether it only swaps, flips and shifts whole voxels."""
    return bool((matrix == matrix.round()).all() and (np.abs(matrix[:3, :3]).sum(0) == 1).all())


def _places(
    matrix: Affine, indices: Sequence[np.ndarray], shape: Shape
) -> tuple[list[np.ndarray], np.ndarray]:
    """The coordinates of a mesh of indices in a scan of this shape, and which of them fall inside it."""
    mesh = np.meshgrid(*indices, indexing="ij", sparse=True)
    places = [
        sum(
            (weight * axis for weight, axis in zip(row, mesh, strict=False) if weight),
            np.full((1, 1, 1), row[3]),
        )
        for row in matrix[:3]
    ]
    within = np.ones([len(axis) for axis in indices], bool)
    for place, size in zip(places, shape, strict=False):
        within &= (place >= -0.5) & (place <= size - 0.5)
    return places, within


def _overlap(matrix: Affine, ours: Shape, theirs: Shape) -> float:
    probes = [(np.arange(_PROBES) + 0.5) * size // _PROBES for size in ours[:3]]
    return float(_places(matrix, probes, theirs)[1].mean())


def _sampled(
    scan: Scan, matrix: Affine, shape: Shape, region: Region, nearest: bool, channels: Sequence[int]
) -> Planes:
    indices = [np.arange(size)[part] for size, part in zip(shape, region, strict=True)]
    places, within = _places(matrix, indices, scan.header.shape)
    places = [place.clip(0, size - 1) for place, size in zip(places, scan.header.shape, strict=False)]
    box = [slice(math.floor(place.min()), math.ceil(place.max()) + 1) for place in places]
    places = [place - part.start for place, part in zip(places, box, strict=True)]
    is_whole = region == (ALL, ALL, ALL) and scan.header.reads != "regions"
    block = (
        scan.read(channels=channels)[tuple(box)] if is_whole else scan.read(box[0], box[1], box[2], channels)
    )
    values, missing = np.ma.getdata(block), missing_in(block)
    if nearest or is_exact(matrix):
        nearby = tuple(np.broadcast_to(np.rint(place).astype(int), within.shape) for place in places)
        return masked(values[nearby], ~within if missing is None else ~within | missing[nearby])
    points = np.stack([np.broadcast_to(place, within.shape) for place in places])

    def between(volume: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(volume.astype(np.float64), points, order=1, mode="nearest")

    found = np.stack([between(channel) for channel in np.moveaxis(values, -1, 0)], -1)
    found = (found if values.dtype.kind == "f" else np.rint(found)).astype(values.dtype)
    return masked(found, ~within if missing is None else ~within | (between(missing) > 0))
