"""Scans laid on one grid, by where they lie in the world, and read as the channels of one array."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import nibabel
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import ALL, PATIENT, Region
from bbdm_jax.formats.pixels import masked, missing_in
from bbdm_jax.formats.scan import Planes, Scan

Affine = Float[np.ndarray, "4 4"]
Shape = tuple[int, ...]

AS_STORED = "stored"
_EXACT = 0.01  # Of a voxel.
_LEAST_OVERLAP, _FULL_OVERLAP = 0.25, 0.95
_PROBES = 16  # Along each axis, to measure an overlap.


def orientation_of(scan: Scan) -> str:
    """Where in the patient a volume's slices, rows and columns run to, as in SLA."""
    geometry = scan.geometry
    if not (geometry and geometry.space == PATIENT and scan.header.shape[0] > 1):
        return AS_STORED
    codes = nibabel.aff2axcodes(geometry.affine)
    return "".join(codes) if all(codes) else AS_STORED


@dataclass(frozen=True)
class Grid:
    """The voxels of `scan`, with its axes swapped and flipped to run as `orientation` says."""

    scan: Scan
    orientation: str = AS_STORED

    @functools.cached_property
    def _turn(self) -> np.ndarray | None:
        """For each stored axis: the grid's axis that it becomes, and -1 if that runs the other way."""
        if self.orientation in (AS_STORED, "auto") or (own := orientation_of(self.scan)) == AS_STORED:
            return None
        turn = nibabel.orientations.ornt_transform(
            *map(nibabel.orientations.axcodes2ornt, (own, self.orientation))
        )
        return None if own == self.orientation else turn.astype(int)

    @property
    def shape(self) -> Shape:
        return self.turned(np.broadcast_to(False, self.scan.header.shape[:3])).shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """Between slices, rows and columns. It is empty if the scan has no place."""
        if not (geometry := self.scan.geometry) or not geometry.space:
            return ()
        return tuple(np.linalg.norm((geometry.affine @ self._to_stored())[:3, :3], axis=0).tolist())

    def turned(self, stored: np.ndarray) -> np.ndarray:
        """An array in the file's order, seen in the grid's. Writing to the one changes the other."""
        return stored if self._turn is None else nibabel.orientations.apply_orientation(stored, self._turn)

    def onto(self, other: Scan) -> Affine | None:
        """From the grid's indices to another scan's. None if they are the same, or if either has no place."""
        ours, theirs, matrix = self.scan.geometry, other.geometry, self._to_stored()
        if other is not self.scan and ours and theirs and ours.space and theirs.space:
            if ours.space != theirs.space:
                raise UserError(
                    f"{self.scan.path} lies in {ours.space}, but {other.path} in {theirs.space}. "
                    "Reproject one onto the other's grid, as `gdalwarp` does."
                )
            if not np.linalg.det(theirs.affine):
                raise UserError(f"{other.path} has a voxel size of 0. Mend its header.")
            matrix = np.linalg.inv(theirs.affine) @ ours.affine @ matrix
        elif self._turn is None:
            return None
        elif other.header.shape[:3] != self.scan.header.shape[:3]:
            raise self.misfit(other)
        if (np.abs(matrix - matrix.round()) @ [*np.subtract(self.shape, 1), 1] < _EXACT).all():
            matrix = matrix.round()
        return None if (matrix == np.eye(4)).all() and other.header.shape[:3] == self.shape else matrix

    def misfit(self, other: Scan) -> UserError:
        return UserError(
            f"{self.scan.path} has {described(self.scan)}, but {other.path} has {described(other)}. "
            "Register or resample the two onto one grid; or, if they are aligned, give both the same header."
        )

    def _to_stored(self) -> Affine:
        if self._turn is None:
            return np.eye(4)
        return nibabel.orientations.inv_ornt_aff(self._turn, self.scan.header.shape[:3])


def described(scan: Scan) -> str:
    depth, height, width, _ = scan.header.shape
    words = f"{depth} slices of " * (depth > 1) + f"{height}x{width}"
    if not (geometry := scan.geometry) or not geometry.space:
        return words
    ends = (geometry.affine @ [[0, depth - 1], [0, height - 1], [0, width - 1], [1, 1]])[:3].T + 0.0
    first, last = (", ".join(f"{x:.8g}" for x in end) for end in ends.round(3))
    return f"{words}, from ({first}) to ({last}) in {geometry.space}"


@dataclass(frozen=True)
class View:
    """`scans` on `grid`. What they do not cover, and what lies outside `mask`, holds no data.

    With `labels`, values are never interpolated.
    """

    scans: Sequence[Scan]
    grid: Grid
    mask: Scan | None = None
    labels: bool = False

    @property
    def path(self) -> str:
        return ",".join(scan.path for scan in self.scans)

    @property
    def shape(self) -> Shape:
        """Slices, rows and columns. Files that have no place keep their own."""
        return self.scans[0].header.shape[:3] if self._matrices[0] is None else self.grid.shape

    @property
    def channels(self) -> int:
        return sum(scan.header.shape[-1] for scan in self.scans)

    @property
    def may_have_gaps(self) -> bool:
        return any(not scan.format.is_plain or scan.reading.nodata != "auto" for scan in self.scans)

    def notes(self) -> dict[str, str]:
        """What a user must know of how it is read, by the kind of thing. It refuses what cannot be read."""
        notes = {}
        for scan, matrix in zip(self._all, self._matrices, strict=True):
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
        parts = [
            scan.read(z, y, x) if matrix is None else _sampled(scan, matrix, self.shape, (z, y, x), nearest)
            for scan, matrix in zip(self._all, self._matrices, strict=True)
            for nearest in [self.labels or scan is self.mask]
        ]
        gaps = [~inside(parts.pop(), self.mask)] if self.mask else []
        if len(parts) == 1:
            return masked(parts[0], gaps[0] if gaps else None)
        gaps += [missing for part in parts if (missing := missing_in(part)) is not None]
        joined = np.concatenate([np.ma.getdata(part) for part in parts], -1)
        return masked(joined, np.any(gaps, 0) if gaps else None)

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
                < _LEAST_OVERLAP
            ):
                raise self.grid.misfit(scan)
        return matrices


def inside(mask: Planes, scan: Scan) -> Bool[np.ndarray, "z h w"]:
    """Values above 0 are inside. JPEG's noise is not."""
    return np.ma.filled(mask, 0).max(-1) > (127 if scan.format is known.LOSSY else 0)


def is_exact(matrix: Affine) -> bool:
    """Whether it only swaps, flips and shifts whole voxels."""
    return bool((matrix == matrix.round()).all() and (np.abs(matrix[:3, :3]).sum(0) == 1).all())


def _places(
    matrix: Affine, indices: Sequence[np.ndarray], shape: Shape
) -> tuple[list[np.ndarray], np.ndarray]:
    """Where a mesh of indices lies in a scan of this shape, and which of it lies within."""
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


def _sampled(scan: Scan, matrix: Affine, shape: Shape, region: Region, nearest: bool) -> Planes:
    indices = [np.arange(size)[part] for size, part in zip(shape, region, strict=True)]
    places, within = _places(matrix, indices, scan.header.shape)
    places = [place.clip(0, size - 1) for place, size in zip(places, scan.header.shape, strict=False)]
    box = [slice(math.floor(place.min()), math.ceil(place.max()) + 1) for place in places]
    places = [place - part.start for place, part in zip(places, box, strict=True)]
    block = scan.read() if region == (ALL, ALL, ALL) and scan.header.reads != "regions" else None
    block = scan.read(*box) if block is None else block[tuple(box)]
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
