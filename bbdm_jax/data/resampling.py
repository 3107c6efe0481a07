"""Resampling volumes to another spacing. The field of view stays, so resampling back restores the grid."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import ALL, Region
from bbdm_jax.formats.pixels import masked, missing_in
from bbdm_jax.formats.scan import Planes

Shape = tuple[int, ...]
Read = Callable[[slice, slice, slice], Planes]

THICK = 2.0
"""Slices are thick if they lie this many times as far apart as pixels."""
_SAME, _OUTLIER, _THICK_OUTLIER = 1.02, 1.25, 2.0
"""Ratios of spacings up to which an axis is left as it is. Interpolation blurs, most of all thick slices."""
_IMPLAUSIBLE = 20.0
_GAP_WEIGHT = 1e-6  # A voxel with no data counts only where none near it has any.


class Spacing(NamedTuple):
    """The spacing that a model works at, between slices, rows and columns."""

    millimetres: tuple[float, ...]
    outliers_only: bool = False

    def shape_of(self, shape: Shape, own: Sequence[float], name: str) -> Shape:
        """Of a volume with its `own` spacing, once it is resampled. An axis whose spacing is 0 stays."""
        limits = [_OUTLIER if self.outliers_only else _SAME] * 3
        if self.outliers_only and self.millimetres[0] >= THICK * max(self.millimetres[1:]):
            limits[0] = _THICK_OUTLIER
        ratios = [(step or to) / to for step, to in zip(own or (0, 0, 0), self.millimetres, strict=True)]
        if max(*ratios, 1 / min(ratios)) > _IMPLAUSIBLE:
            raise UserError(
                f"{name} has a spacing of {in_words(own)}, and the model's is {in_words(self.millimetres)}. "
                "Check the units in its header. To ignore spacings, train with data.spacing=none."
            )
        return tuple(
            side if 1 / limit <= ratio <= limit else max(round(side * ratio), 1)
            for side, ratio, limit in zip(shape, ratios, limits, strict=True)
        )


def in_words(millimetres: Sequence[float] | np.ndarray) -> str:
    factor, unit = (1000, "\u00b5m") if max(millimetres) < 0.1 else (1, "mm")
    return " x ".join(f"{factor * step:.4g}" for step in millimetres) + f" {unit}"


def resampled(
    read: Read, shape: Shape, to: Shape, box: Region = (ALL, ALL, ALL), nearest: bool = False
) -> Planes:
    """A `box` of the volume that `read` gives, once its `shape` has become `to`.

    It is linear and antialiased, or `nearest` for label maps, and keeps the number type. Voxels with no data
    are left out. A result is masked if they would have had most of its weight.
    """
    (rows, down), (columns, across) = (
        _part(*axis, nearest) for axis in zip(shape[1:], to[1:], box[1:], strict=True)
    )

    def weighted(values: np.ndarray, through: sparse.csr_array) -> np.ndarray:
        for axis, weights in enumerate((through, down, across)):
            moved = np.moveaxis(values, axis, 0)
            values = np.moveaxis(
                (weights @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis
            )
        return values[0]

    planes, gaps = [], []
    for z in range(to[0])[box[0]]:
        slices, through = _part(shape[0], to[0], slice(z, z + 1), nearest)
        block = read(slices, rows, columns)
        values, missing = np.ma.getdata(block), missing_in(block)
        if missing is None:
            plane = weighted(values.astype(np.float64), through)
            gaps.append(np.zeros(plane.shape[:2], bool))
        else:
            counts = np.where(missing[..., None], _GAP_WEIGHT, 1.0)
            share = weighted(counts, through)
            plane = weighted(np.nan_to_num(values) * counts, through) / share
            gaps.append(share[..., 0] < 0.5)
        planes.append((plane if values.dtype.kind == "f" else np.rint(plane)).astype(values.dtype))
    return masked(np.stack(planes), np.stack(gaps) if np.any(gaps) else None)


def to_shape(volume: Planes, shape: Shape, nearest: bool = False) -> Planes:
    return resampled(lambda *box: volume[box], volume.shape[:3], shape, nearest=nearest)


def _part(size: int, to: int, part: slice, nearest: bool) -> tuple[slice, sparse.csr_array]:
    """Along one axis: the range of the input that a part of the output needs, and the weights on it."""
    weights = _weights(size, to, nearest)[part]
    needed = slice(int(weights.indices.min()), int(weights.indices.max()) + 1)
    return needed, weights[:, needed]


@functools.lru_cache(64)
def _weights(size: int, to: int, nearest: bool) -> sparse.csr_array:
    """A triangle about each output's centre, as wide as the coarser of the two spacings."""
    centres, radius = (np.arange(to)[:, None] + 0.5) * size / to - 0.5, max(size / to, 1)
    reach = 0 if nearest else math.ceil(radius)
    taps = np.floor(centres + 0.5).astype(int) + np.arange(-reach, reach + 1)
    weights = np.maximum(1 - np.abs(taps - centres) / radius, 0) * ((taps >= 0) & (taps < size))
    weights /= weights.sum(1, keepdims=True)
    return sparse.csr_array((weights[weights > 0], (np.nonzero(weights)[0], taps[weights > 0])), (to, size))
