"""Images of any size in overlapping tiles. Whole images stay in host memory; devices only see tiles."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from bbdm_jax.bridge.sampler import Plan
from bbdm_jax.translation import noise as fields

Images = Float[np.ndarray, "n height width channels"]
OVERLAP = 0.25


def stride_of(tile: int) -> int:
    return max(int(tile * (1 - OVERLAP)), 1)


def tile_starts(length: int, tile: int) -> list[int]:
    """Evenly spread, from edge to edge, overlapping by at least OVERLAP."""
    return (
        np.linspace(0, length - tile, -(-(length - tile) // stride_of(tile)) + 1).round().astype(int).tolist()
    )


def _fade(length: int) -> np.ndarray:
    """Smoothly down to almost nothing at a tile's edges, where the network sees least."""
    inward = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length))
    return (np.sin(np.pi / 2 * np.minimum(inward / (OVERLAP * length), 1)) ** 2).astype(np.float32)


def map_tiles(
    function: Callable[[Any], Any], images: Any, cells: tuple[int, int], tile: tuple[int, int], rows: int
) -> Any:
    """Apply `function` to batches of tiles of `images`, and cross-fade its results.

    Both are trees of `Images` that cover one grid of `cells`, each at its own whole number of pixels a cell.
    `tile` counts cells. A batch has the same tiles of every image: one each, or as many as make `rows`.
    """
    count = len(jax.tree.leaves(images)[0])
    corners = list(itertools.product(*map(tile_starts, cells, tile)))

    def window(corner: tuple[int, ...], scale: int) -> tuple[slice, ...]:
        spans = zip(corner, tile, strict=True)
        return slice(None), *(slice(start * scale, (start + side) * scale) for start, side in spans)

    def cut(whole: Images, chosen: list[tuple[int, ...]]) -> np.ndarray:
        return np.concatenate([whole[window(corner, whole.shape[1] // cells[0])] for corner in chosen])

    def blank(tiles: np.ndarray) -> Images:
        scale = tiles.shape[1] // tile[0]
        return np.zeros((count, cells[0] * scale, cells[1] * scale, tiles.shape[3]), np.float32)

    def shares(axis: int, scale: int) -> dict[int, np.ndarray]:
        """Each tile's part of every pixel along one axis. The parts add up to one."""
        fade, total = _fade(tile[axis] * scale), np.zeros(cells[axis] * scale, np.float32)
        spans = {
            start: slice(start * scale, start * scale + len(fade))
            for start in tile_starts(cells[axis], tile[axis])
        }
        for span in spans.values():
            total[span] += fade
        return {start: fade / total[span] for start, span in spans.items()}

    totals, weights, at_once = None, {}, max(rows // count, 1)
    for first in range(0, len(corners), at_once):
        chosen = corners[first : first + at_once]
        results = function(jax.tree.map(lambda whole, chosen=chosen: cut(whole, chosen), images))
        totals = jax.tree.map(blank, results) if totals is None else totals
        for total, tiles in zip(jax.tree.leaves(totals), jax.tree.leaves(results), strict=True):
            scale = tiles.shape[1] // tile[0]
            if scale not in weights:
                weights[scale] = shares(0, scale), shares(1, scale)
            down, across = weights[scale]
            for (top, left), piece in zip(chosen, np.split(tiles, len(chosen)), strict=True):
                total[window((top, left), scale)] += piece * np.outer(down[top], across[left])[..., None]
    return totals


def walk(
    plan: Plan,
    denoise: Callable[[Images, Any], Images],
    source: Images,
    keys: UInt32[np.ndarray, "n 2"],
    origin: tuple[int, ...] = (),
) -> Iterator[Images]:
    """`sampler.sample` on the host, for whole images: its start, and every state after it.

    An image's tiles share one state and one field of noise, and `denoise` blends them at every step, so
    neighbours settle on the same picture and not on two that meet at a seam. `origin` is that of a region.
    """
    plan, rngs = jax.device_get(plan), [np.random.default_rng(key) for key in keys]

    def noise(number: int) -> Images:
        if origin:
            return np.stack([fields.window([*key, number], origin, source.shape[1:]) for key in keys])
        return np.stack([rng.standard_normal(source.shape[1:], np.float32) for rng in rngs])

    x: Any = plan.start_source * source + plan.start_noise * noise(0)
    yield x
    for k, index in enumerate(plan.indices):
        step = jax.tree.map(lambda weights, k=k: weights[k], plan.steps)
        x = step(x, denoise(x, index), source, noise(k + 1))
        yield x
