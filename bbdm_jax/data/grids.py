"""A scan's voxel grid in world coordinates, and the mapping from one scan's grid to another's."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import nibabel
import numpy as np
from jaxtyping import Float

from bbdm_jax.data.resampling import in_words
from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import PATIENT, STAGE, UNITLESS_STAGE, UNNAMED_MAP
from bbdm_jax.formats.scan import Scan

Affine = Float[np.ndarray, "4 4"]
Shape = tuple[int, ...]

AS_STORED = "stored"
_EXACT = 0.01  # Of a voxel.
_SAME_SPACING = 0.02  # Relative.


def orientation_of(scan: Scan) -> str:
    """The anatomical directions of a volume's slice, row and column axes, as a code such as SLA."""
    geometry = scan.geometry
    if not (geometry and geometry.space == PATIENT and scan.header.shape[0] > 1) or scan.header.period:
        return AS_STORED
    codes = nibabel.aff2axcodes(geometry.affine)
    return "".join(codes) if all(codes) else AS_STORED


@dataclass(frozen=True)
class Grid:
    """The voxels of `scan`, with its axes swapped and flipped to run as `orientation` says."""

    scan: Scan
    orientation: str = AS_STORED

    @functools.cached_property
    def _transform(self) -> np.ndarray | None:
        """For each stored axis: the grid axis that it becomes, and -1 if it is flipped."""
        if self.orientation in (AS_STORED, "auto") or (own := orientation_of(self.scan)) == AS_STORED:
            return None
        transform = nibabel.orientations.ornt_transform(
            *map(nibabel.orientations.axcodes2ornt, (own, self.orientation))
        )
        return None if own == self.orientation else transform.astype(int)

    @property
    def shape(self) -> Shape:
        return self.reoriented(np.broadcast_to(False, self.scan.header.shape[:3])).shape

    def as_stored(self, values: Sequence[float]) -> list[float]:
        """A value for each of the grid's axes, in the order of the file's."""
        return list(values) if self._transform is None else [values[k] for k in self._transform[:, 0]]

    @property
    def spacing(self) -> tuple[float, ...]:
        """Between slices, rows and columns, in millimetres or a map's units. Empty or 0 is unknown."""
        if not (geometry := self.scan.geometry):
            return ()
        by_control_points = geometry.irregular and geometry.space != PATIENT
        if geometry.space in ("", STAGE, UNITLESS_STAGE) or by_control_points:
            return tuple(map(float, geometry.spacing)) if any(geometry.spacing) else ()
        return tuple(np.linalg.norm((geometry.affine @ self._to_stored())[:3, :3], axis=0).tolist())

    @property
    def directions(self) -> str:
        """Where its slices, rows and columns run to in the patient, as in SLA. Empty if that is unknown."""
        if not ((geometry := self.scan.geometry) and geometry.space == PATIENT):
            return ""
        codes = nibabel.aff2axcodes(geometry.affine @ self._to_stored())
        return "".join(codes) if all(codes) else ""

    def reoriented(self, stored: np.ndarray) -> np.ndarray:
        """A writable view of an array in the file's axis order, in the grid's order."""
        return (
            stored
            if self._transform is None
            else nibabel.orientations.apply_orientation(stored, self._transform)
        )

    def onto(self, other: Scan) -> Affine | None:
        """The affine from this grid's indices to another scan's. None if they are paired index by index."""
        ours, theirs, matrix = self.scan.geometry, other.geometry, self._to_stored()
        if other is not self.scan and ours and theirs and pair_by_affines(self.scan, other):
            if not np.linalg.det(theirs.affine):
                raise UserError(f"{other.path} has a voxel size of 0. Repair its header.")
            matrix = np.linalg.inv(theirs.affine) @ ours.affine @ matrix
        elif self._transform is None:
            return None
        elif other.header.shape[:3] != self.scan.header.shape[:3]:
            raise self.misfit(other)
        if (np.abs(matrix - matrix.round()) @ [*np.subtract(self.shape, 1), 1] < _EXACT).all():
            matrix = matrix.round()
        if (self.scan.header.period or other.header.period) and not _keeps_slices(matrix, self.scan, other):
            raise self.misfit(other)
        return None if (matrix == np.eye(4)).all() and other.header.shape[:3] == self.shape else matrix

    def misfit(self, other: Scan) -> UserError:
        ours, theirs = self.scan.header.shape, other.header.shape
        cure = (
            "Register or resample the two onto one grid; or, if they are aligned, give both the same header."
        )
        if ours[1:3] == theirs[1:3] and min(ours[0], theirs[0]) == 1 < max(ours[0], theirs[0]):
            cure = f"To take the stack's slices as channels, add --config.data.axes=CYX. Otherwise: {cure}"
        return UserError(
            f"{self.scan.path} has {described(self.scan)}, but {other.path} has {described(other)}. {cure}"
        )

    def _to_stored(self) -> Affine:
        if self._transform is None:
            return np.eye(4)
        return nibabel.orientations.inv_ornt_aff(self._transform, self.scan.header.shape[:3])


def pair_by_affines(one: Scan, other: Scan) -> bool:
    """Whether two scans are aligned by their affines, not by index. Raises if they are incompatible."""
    assert one.geometry and other.geometry
    spaces = {one.geometry.space, other.geometry.space}
    if "" in spaces or (len(spaces) > 1 and spaces & {STAGE, UNITLESS_STAGE}):
        return False
    if len(spaces) > 1 and (UNNAMED_MAP not in spaces or PATIENT in spaces):
        raise UserError(
            f"{one.path} lies in {one.geometry.space}, but {other.path} in {other.geometry.space}. "
            "Reproject one onto the other's grid, as `gdalwarp` does."
        )
    irregular = [
        (scan, *found) for scan in (one, other) if scan.geometry and (found := scan.geometry.irregular)
    ]
    if not irregular:
        return True
    (scan, why, positions), others = irregular[0], irregular[-1][2]
    tolerance = 0.01 if spaces == {PATIENT} else 0
    is_alike = len(irregular) == 2 and positions.shape == others.shape
    if not (is_alike and np.allclose(positions, others, rtol=1e-9, atol=tolerance)):
        raise UserError(
            f"{one.path} and {other.path} are on different grids, and cannot be resampled: {scan.path} {why}."
        )
    return spaces == {PATIENT}  # Their slices are the same, though their rows and columns may differ.


def _keeps_slices(matrix: Affine, one: Scan, other: Scan) -> bool:
    """Whether each slice maps to itself, as it must where several time points follow each other."""
    is_alike = (one.header.shape[0], one.header.period) == (other.header.shape[0], other.header.period)
    return is_alike and np.allclose([*matrix[0], *matrix[1:3, 0]], [1, 0, 0, 0, 0, 0], atol=_EXACT)


def cautions(grid: Grid, scan: Scan) -> dict[str, str]:
    """Warnings for headers that suggest that a scan is not aligned with the grid it is paired on."""
    ours, theirs = grid.scan.geometry, scan.geometry
    notes: dict[str, str] = {}
    if scan is grid.scan or not (ours and theirs):
        return {}
    if ours.frame and theirs.frame and ours.frame != theirs.frame:
        notes["frame"] = (
            f"{grid.scan.path} and {scan.path} have different frames of reference (FrameOfReferenceUID), so "
            "their coordinates need not agree. They are still paired by position: register them first, "
            "unless you know that they are aligned."
        )
    steps = np.array([ours.spacing, theirs.spacing]) * [scan.header.shape[0] > 1, 1, 1]
    steps = steps[:, steps.all(0)]
    if not pair_by_affines(grid.scan, scan) and (np.ptp(steps, axis=0) > _SAME_SPACING * steps[0]).any():
        first, second = map(in_words, steps)
        notes["spacing"] = (
            f"{grid.scan.path} has a spacing of {first}, but {scan.path} of {second}. Their headers give "
            "no position, so they are paired as if they covered the same field. Resample one, if they do not."
        )
    return notes


def described(scan: Scan) -> str:
    depth, height, width, _ = scan.header.shape
    words = f"{depth} slices of " * (depth > 1) + f"{height}x{width}"
    words += f" in {depth // scan.header.period} time points" if scan.header.period else ""
    words += " once upscaled" * scan.is_zoomed
    if not (geometry := scan.geometry) or not geometry.space:
        return words
    ends = (geometry.affine @ [[0, depth - 1], [0, height - 1], [0, width - 1], [1, 1]])[:3].T + 0.0
    first, last = (", ".join(f"{x:.8g}" for x in end) for end in ends.round(3))
    return f"{words}, from ({first}) to ({last}) in {geometry.space}"
