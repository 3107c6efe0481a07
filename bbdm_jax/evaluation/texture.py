"""The sliced Wasserstein distance between patches of a Laplacian pyramid (after Karras et al., 2018)."""

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage

PATCHES = 40_000
"""Drawn from a whole set, at each level."""
SAMPLES = 2
"""How many of an input's samples are measured."""
BANDS, SIDE = 3, 5
AREA = SIDE**2
SMALLEST = (SIDE - 1) * 2 ** (BANDS - 1) + 1
"""The shortest side of an image whose coarsest band holds a patch."""

_DIRECTIONS = 256


def patches(
    stack: Real[np.ndarray, "z h w c"], mask: Bool[np.ndarray, "z h w"], count: int, seed: int
) -> Float[np.ndarray, "count bands values"]:
    """Patches of each band, at places that depend on the seed and the mask alone.

    They are centred in the mask, and no value outside it reaches them: the blur weighs only what is inside.
    """
    rng, whole = np.random.default_rng(seed), bool(mask.all())
    depth, height, width, channels = stack.shape
    corners = []
    for band in range(BANDS):
        room = (depth, *(-(-side // 2**band) - SIDE + 1 for side in (height, width)))
        if whole:
            corners.append(np.array([rng.integers(n, size=count) for n in room]))
        else:
            z, y, x = np.unravel_index(rng.choice(np.flatnonzero(mask), count), mask.shape)
            corner = np.array([z, (y >> band) - SIDE // 2, (x >> band) - SIDE // 2])
            corners.append(corner.clip(0, np.array(room)[:, None] - 1))

    found = np.zeros((count, BANDS, channels * AREA), np.float32)
    for z in np.unique(np.array(corners)[:, 0]):
        inside = mask[z, ..., None].astype(np.float64)
        image = stack[z] * inside
        for band, (slices, top, left) in enumerate(corners):
            weight = _blur(inside)
            blurred = _blur(image * inside) / np.where(weight > 0, weight, 1)
            detail = (image - blurred) * inside
            windows = np.lib.stride_tricks.sliding_window_view(detail, (SIDE, SIDE), (0, 1))
            here = slices == z
            found[here, band] = windows[top[here], left[here]].reshape(-1, found.shape[-1])
            image = blurred[::2, ::2]
            inside = ndimage.maximum_filter(inside, (2, 2, 1), origin=(-1, -1, 0))[::2, ::2]
    return found


def distance(a: Float[np.ndarray, "n bands values"], b: Float[np.ndarray, "n bands values"]) -> float:
    """The sum over bands of the mean, over fixed random directions, of the 1-Wasserstein distance."""
    directions = np.random.default_rng(0).standard_normal((a.shape[-1], _DIRECTIONS))
    directions = (directions / np.linalg.norm(directions, axis=0)).T.astype(np.float32)
    ordered = ([np.sort(directions @ x[:, band].T) for x in (a, b)] for band in range(a.shape[1]))
    return float(sum(np.abs(x - y).mean(dtype=np.float64) for x, y in ordered))


def _blur(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, (1, 1, 0))
