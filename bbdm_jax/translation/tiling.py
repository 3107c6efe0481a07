"""Images of any size in overlapping tiles. Whole images stay in host memory; devices only see tiles."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from bbdm_jax.bridge.sampler import Plan
from bbdm_jax.translation import noise as fields

Image = Float[np.ndarray, "height width channels"]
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
    """Apply `function` to batches of up to `rows` tiles of `images`, and cross-fade its results.

    Both are trees of arrays that cover one grid of `cells`, each at its own whole number of pixels a cell.
    `tile` counts cells.
    """
    corners = list(itertools.product(*map(tile_starts, cells, tile)))

    def window(corner: tuple[int, ...], scale: int) -> tuple[slice, ...]:
        return tuple(
            slice(start * scale, (start + side) * scale) for start, side in zip(corner, tile, strict=True)
        )

    def cut(image: Image, chosen: list[tuple[int, ...]]) -> np.ndarray:
        return np.stack([image[window(corner, len(image) // cells[0])] for corner in chosen])

    def blank(tiles: np.ndarray) -> Image:
        scale = tiles.shape[1] // tile[0]
        return np.zeros((cells[0] * scale, cells[1] * scale, tiles.shape[3]), np.float32)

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

    totals, weights = None, {}
    for first in range(0, len(corners), rows):
        chosen = corners[first : first + rows]
        results = function(jax.tree.map(lambda image, chosen=chosen: cut(image, chosen), images))
        totals = jax.tree.map(blank, results) if totals is None else totals
        for total, tiles in zip(jax.tree.leaves(totals), jax.tree.leaves(results), strict=True):
            scale = tiles.shape[1] // tile[0]
            if scale not in weights:
                weights[scale] = shares(0, scale), shares(1, scale)
            down, across = weights[scale]
            for (top, left), piece in zip(chosen, tiles, strict=True):
                total[window((top, left), scale)] += piece * np.outer(down[top], across[left])[..., None]
    return totals


def walk(
    plan: Plan,
    denoise: Callable[[Image, Any], Image],
    source: Image,
    key: np.ndarray,
    origin: tuple[int, ...] = (),
) -> Iterator[Image]:
    """`sampler.sample` on the host, for one whole image: its start, and every state after it.

    All tiles share one state and one field of noise, and `denoise` blends them at every step, so
    neighbours settle on the same picture and not on two that meet at a seam. `origin` is that of a region.
    """
    plan, rng = jax.device_get(plan), np.random.default_rng(key)

    def noise(number: int) -> Image:
        return (
            fields.window([*key, number], origin, source.shape)
            if origin
            else rng.standard_normal(source.shape, np.float32)
        )

    x: Any = plan.start_source * source + plan.start_noise * noise(0)
    yield x
    for k, index in enumerate(plan.indices):
        step = jax.tree.map(lambda weights, k=k: weights[k], plan.steps)
        x = step(x, denoise(x, index), source, noise(k + 1))
        yield x
