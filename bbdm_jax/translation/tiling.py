"""Sliding-window inference in any number of dimensions. Whole images stay in host memory."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

OVERLAP = 0.25
_END_WEIGHT = 1e-3


def stride_of(tile: int) -> int:
    return max(int(tile * (1 - OVERLAP)), 1)


def strides_of(tile: Sequence[int], cell: Sequence[int]) -> tuple[int, ...]:
    """In cells of these sides. A volume's tiles share at least two slices, as their end ones hardly count."""
    *across, down, along = map(stride_of, tile)
    return *(max(min(own, tile[0] - math.ceil(2 / cell[0])), 1) for own in across), down, along


def tile_starts(length: int, tile: int, stride: int = 0) -> list[int]:
    """Evenly spread, from edge to edge, at most `stride` apart. By default they overlap by OVERLAP."""
    count = -(-(length - tile) // (stride or stride_of(tile))) + 1
    return np.linspace(0, length - tile, count).round().astype(int).tolist()


def sliding_window(
    predictor: Callable[..., Any],
    images: Sequence[Any],
    cells: Sequence[int],
    tile: Sequence[int],
    rows: int,
    strides: Sequence[int] = (),
) -> Any:
    """Calls `predictor(*tiles)` on batches of overlapping tiles of `images`, and blends its outputs.

    Inputs and outputs are trees of arrays [n, *space, channels] that all cover one grid of `cells`. Each may
    have its own whole number of pixels in a cell, along each axis. `tile` and `strides` are in cells. A batch
    holds the same tiles of all n images: one of each, or as many as fit in `rows`.
    """
    count = len(jax.tree.leaves(images)[0])
    strides, across_slices = strides or [0] * len(tile), [True] * (len(tile) - 2) + [False] * 2
    corners = list(itertools.product(*map(tile_starts, cells, tile, strides)))

    def window(array: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
        axes = zip(corner, tile, np.floor_divide(array.shape[1:-1], cells), strict=True)
        return array[:, *(slice(start * scale, (start + side) * scale) for start, side, scale in axes)]

    def cut(chosen: list[tuple[int, ...]], array: np.ndarray) -> np.ndarray:
        return np.concatenate([window(array, corner) for corner in chosen])

    def blank(tiles: np.ndarray) -> np.ndarray:
        return np.zeros(
            (count, *np.floor_divide(tiles.shape[1:-1], tile) * cells, tiles.shape[-1]), np.float32
        )

    totals, at_once = None, max(rows // count, 1)
    for first in range(0, len(corners), at_once):
        chosen = corners[first : first + at_once]
        outputs = predictor(*jax.tree.map(functools.partial(cut, chosen), images))
        totals = jax.tree.map(blank, outputs) if totals is None else totals
        for total, tiles in zip(jax.tree.leaves(totals), jax.tree.leaves(outputs), strict=True):
            by_axis = list(map(_blending_weights, cells, tile, strides, tiles.shape[1:-1], across_slices))
            for corner, piece in zip(chosen, np.split(tiles, len(chosen)), strict=True):
                weights = np.ix_(*(own[start] for own, start in zip(by_axis, corner, strict=True)))
                window(total, corner)[...] += piece * math.prod(weights[1:], start=weights[0])[..., None]
    return totals


def fade(pixels: int) -> np.ndarray:
    """A tile's weight falls smoothly towards its edges, where the network has least context."""
    inward = np.minimum(np.arange(pixels) + 0.5, pixels - 0.5 - np.arange(pixels))
    return (np.sin(np.pi / 2 * np.minimum(inward / (OVERLAP * pixels), 1)) ** 2).astype(np.float32)


@functools.lru_cache(16)
def _blending_weights(cells: int, tile: int, stride: int, pixels: int, slices: bool) -> dict[int, np.ndarray]:
    """Along one axis, each tile's weight at its `pixels` pixels, by its start. They sum to one everywhere.

    The first and last of its `slices` lack a neighbour, and would leave bands.
    """
    weights = fade(pixels)
    if slices:
        weights[[0, -1]] = _END_WEIGHT
    total = np.zeros(cells * (scale := pixels // tile), np.float32)
    spans = {
        start: slice(start * scale, start * scale + pixels) for start in tile_starts(cells, tile, stride)
    }
    for span in spans.values():
        total[span] += weights
    return {start: weights / total[span] for start, span in spans.items()}
