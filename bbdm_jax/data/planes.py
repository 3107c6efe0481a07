"""The three planes in which a volume is shown: through its content, upright, and with square pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from bbdm_jax.data.grids import Grid

_ANATOMICAL = {"axial": "IPL", "coronal": "PIL", "sagittal": "LIP"}
"""The directions of each plane's normal, rows and columns. The patient's left is on the right."""
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
_MAX_STRETCH = 16


class Plane(NamedTuple):
    """A plane across a volume's `axis`.

    Attributes:
        shown: the volume's axes that become the picture's rows and columns.
        flips: whether each of those runs backwards.
        spacing: of each.
    """

    name: str
    axis: int
    shown: tuple[int, ...]
    flips: tuple[bool, ...] = (False, False)
    spacing: tuple[float, ...] = (1.0, 1.0)

    def of(
        self, volume: Real[np.ndarray, "z h w *rest"], index: int
    ) -> Real[np.ndarray, "rows columns *rest"]:
        """Thick voxels are repeated, never interpolated, so that stripes show."""
        picture = np.moveaxis(volume, (self.axis, *self.shown), (0, 1, 2))[index]
        for axis, (flip, step) in enumerate(zip(self.flips, self.spacing, strict=True)):
            side = picture.shape[axis]
            length = round(side * min(step / min(self.spacing), _MAX_STRETCH))
            picture = picture.take((np.arange(length) * side // length)[:: -1 if flip else 1], axis)
        return picture


def planes_of(grid: Grid | None, shape: Sequence[int]) -> list[Plane]:
    """For a volume of this shape that covers `grid`. They are anatomical if the header places a patient."""
    spacing = np.ones(3)
    if grid and grid.spacing and all(grid.spacing):
        spacing = np.multiply(grid.spacing, grid.shape) / shape[:3]
    planes = [Plane("XY", 0, (1, 2)), Plane("XZ", 1, (0, 2)), Plane("YZ", 2, (0, 1))]
    if directions := grid.directions if grid and not grid.scan.header.period else "":
        planes = []
        for name, wanted in _ANATOMICAL.items():
            axis, *shown = (max(directions.find(one), directions.find(_OPPOSITE[one])) for one in wanted)
            planes.append(Plane(name, axis, tuple(shown), tuple(one not in directions for one in wanted[1:])))
    return [plane._replace(spacing=tuple(spacing[list(plane.shown)].tolist())) for plane in planes]


def centre_of(volume: Real[np.ndarray, "z h w c"], inside: np.ndarray | None = None) -> tuple[int, ...]:
    """Along each axis, the plane that has half of the volume's in-plane contrast on either side.

    Only voxels `inside` count. A blank volume gives the middle of those.
    """
    inside = np.isfinite(volume[..., 0]) if inside is None else inside
    sums = [np.zeros((3, side)) for side in inside.shape]
    for z, (values, counted) in enumerate(zip(volume, inside, strict=True)):
        values = np.where(counted, values.mean(-1, np.float64), 0)
        moments = np.stack([counted, values, np.square(values)])
        sums[0][:, z] = moments.sum((1, 2))
        sums[1] += moments.sum(2)
        sums[2] += moments.sum(1)

    def median(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> int:
        contrast = np.maximum(squares - np.square(total) / np.maximum(count, 1), 0)
        running = np.cumsum(contrast if contrast.sum() > 1e-9 * squares.sum() else count)
        return int(np.searchsorted(running, running[-1] / 2))

    return tuple(median(*moments) for moments in sums)
