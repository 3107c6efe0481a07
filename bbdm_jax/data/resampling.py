"""Resampling to another spacing. The field of view stays, so resampling back restores the grid."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
HALF = 0.5 + 1e-6
"""Added before rounding an upscaled integer down, so that no tie depends on the order of a sum."""
GAP_WEIGHT = 1e-6  # A voxel with no data counts only where none near it has any.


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
            values = _along(axis, weights, values)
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
            counts = np.where(missing[..., None], GAP_WEIGHT, 1.0)
            share = weighted(counts, through)
            plane = weighted(np.nan_to_num(values) * counts, through) / share
            gaps.append(share[..., 0] < 0.5)
        planes.append((plane if values.dtype.kind == "f" else np.rint(plane)).astype(values.dtype))
    return masked(np.stack(planes), np.stack(gaps) if np.any(gaps) else None)


def to_shape(volume: Planes, shape: Shape, nearest: bool = False) -> Planes:
    return resampled(lambda *box: volume[box], volume.shape[:3], shape, nearest=nearest)


def upscaled(
    read: Read, shape: Shape, to: Shape, box: Region = (ALL, ALL, ALL), nearest: bool = False, times: int = 1
) -> Planes:
    """As `resampled`, but cubic, for a finer grid. There are `times` volumes of `shape`, one after another.

    A voxel has no data if the one that it lies in has none. Beside those it is linear.
    """

    def weights(of: Callable[[int, int], sparse.csr_array]) -> list[sparse.csr_array]:
        through, *others = map(of, shape, to)
        through = sparse.csr_array(sparse.block_diag([through] * times)) if times > 1 else through
        return [matrix[part] for matrix, part in zip((through, *others), box, strict=True)]

    def weighted(values: np.ndarray, matrices: list[sparse.csr_array]) -> np.ndarray:
        for axis, (matrix, part) in enumerate(zip(matrices, needed, strict=True)):
            values = _along(axis, matrix[:, part], values) if shape[axis] != to[axis] else values
        return values

    linear, closest = (functools.partial(_weights, nearest=own) for own in (False, True))
    main = weights(closest if nearest else _cubic_weights)
    needed = [slice(int(one.indices.min()), int(one.indices.max()) + 1) for one in main]
    block = read(
        *(ALL if part == slice(0, one.shape[1]) else part for part, one in zip(needed, main, strict=True))
    )
    values, missing = np.ma.getdata(block), missing_in(block)
    found = weighted(values.astype(np.float64), main)
    if missing is not None:
        counts, near = np.where(missing[..., None], GAP_WEIGHT, 1.0), weights(closest if nearest else linear)
        beside = weighted(missing[..., None] * 1.0, list(map(abs, main))) > 0
        found = np.where(beside, weighted(values * counts, near) / weighted(counts, near), found)
        missing = weighted(missing * 1.0, weights(closest)) > 0
    if values.dtype.kind != "f":
        found = np.floor(found + HALF).clip((limits := np.iinfo(values.dtype)).min, limits.max)
    return masked(found.astype(values.dtype), missing)


def _along(axis: int, weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    moved = np.moveaxis(values, axis, 0)
    return np.moveaxis((weights @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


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
    return _matrix(np.maximum(1 - np.abs(taps - centres) / radius, 0), taps, size)


@functools.lru_cache(64)
def _cubic_weights(size: int, to: int) -> sparse.csr_array:
    centres = (np.arange(to)[:, None] + 0.5) * size / to - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    d = np.abs(taps - centres)
    return _matrix(np.where(d < 1, *cubic_pieces(d)), taps, size)


def cubic_pieces(d: Any) -> tuple[Any, Any]:
    """Keys's kernel with a = -1/2, as in Pillow and MATLAB: for distances d up to 1, and from 1 to 2."""
    return (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2


def _matrix(weights: np.ndarray, taps: np.ndarray, size: int) -> sparse.csr_array:
    """Taps beyond the ends are left out, and each row is scaled to a sum of 1."""
    weights = weights * ((taps >= 0) & (taps < size))
    weights, used = weights / weights.sum(1, keepdims=True), weights != 0
    return sparse.csr_array((weights[used], (np.nonzero(used)[0], taps[used])), (len(taps), size))
