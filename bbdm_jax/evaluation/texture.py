"""The sliced Wasserstein distance between patches of a Laplacian pyramid (after Karras et al., 2018)."""

import math

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage

from bbdm_jax.system import parallel

_PATCHES = 40_000  # From a whole set, in each band.
_SAMPLES = 2  # Of each input's, at most.
_BANDS, _SIDE, _DIRECTIONS = 3, 5, 256
SMALLEST = (_SIDE - 1) * 2 ** (_BANDS - 1) + 1
"""The shortest side of an image whose coarsest band holds a patch."""


class PatchSets:
    """Patches of the targets and of their first samples, in percent of each channel's `span`."""

    def __init__(self, cases: int, span: Float[np.ndarray, " c"]) -> None:
        self._count, self._percent = math.ceil(_PATCHES / cases), np.repeat(100 / span, _SIDE**2)
        self._found: list[np.ndarray] = []

    def add(
        self,
        seed: int,
        outputs: Real[np.ndarray, "samples z h w c"],
        truth: Real[np.ndarray, "z h w c"],
        mask: Bool[np.ndarray, "z h w"],
    ) -> None:
        if min(truth.shape[1:3]) >= SMALLEST:
            own = [_patches(stack, mask, self._count, seed) for stack in (truth, *outputs[:_SAMPLES])]
            self._found.append(np.stack(own, axis=1) * self._percent.astype(np.float32))

    def finish(self, samples: int) -> float:
        """The distance, averaged over samples. Every host calls it, even one that had no case."""
        none = np.zeros((0, 1 + min(samples, _SAMPLES), _BANDS, len(self._percent)), np.float32)
        truth, *outputs = parallel.gather_rows(np.concatenate([none, *self._found])).swapaxes(0, 1)
        return float(np.mean([_distance(own, truth) for own in outputs]))


def _patches(
    stack: Real[np.ndarray, "z h w c"], mask: Bool[np.ndarray, "z h w"], count: int, seed: int
) -> Float[np.ndarray, "count bands values"]:
    """Patches of each band, at places that depend on the seed and the mask alone.

    They are centred in the mask, and no value outside it reaches them: the blur weighs only what is inside.
    """
    rng, whole = np.random.default_rng(seed), bool(mask.all())
    depth, height, width, channels = stack.shape
    corners = []
    for band in range(_BANDS):
        room = (depth, *(-(-side // 2**band) - _SIDE + 1 for side in (height, width)))
        if whole:
            corners.append(np.array([rng.integers(n, size=count) for n in room]))
        else:
            z, y, x = np.unravel_index(rng.choice(np.flatnonzero(mask), count), mask.shape)
            corner = np.array([z, (y >> band) - _SIDE // 2, (x >> band) - _SIDE // 2])
            corners.append(corner.clip(0, np.array(room)[:, None] - 1))

    found = np.zeros((count, _BANDS, channels * _SIDE**2), np.float32)
    for z in np.unique(np.array(corners)[:, 0]):
        inside = mask[z, ..., None].astype(np.float64)
        image = stack[z] * inside
        for band, (slices, top, left) in enumerate(corners):
            weight = _blur(inside)
            blurred = _blur(image * inside) / np.where(weight > 0, weight, 1)
            detail = (image - blurred) * inside
            windows = np.lib.stride_tricks.sliding_window_view(detail, (_SIDE, _SIDE), (0, 1))
            here = slices == z
            found[here, band] = windows[top[here], left[here]].reshape(-1, found.shape[-1])
            image = blurred[::2, ::2]
            inside = ndimage.maximum_filter(inside, (2, 2, 1), origin=(-1, -1, 0))[::2, ::2]
    return found


def _distance(a: Float[np.ndarray, "n bands values"], b: Float[np.ndarray, "n bands values"]) -> float:
    """The sum over bands of the mean, over fixed random directions, of the 1-Wasserstein distance."""
    directions = np.random.default_rng(0).standard_normal((a.shape[-1], _DIRECTIONS))
    directions = (directions / np.linalg.norm(directions, axis=0)).T.astype(np.float32)
    ordered = ([np.sort(directions @ x[:, band].T) for x in (a, b)] for band in range(a.shape[1]))
    return float(sum(np.abs(x - y).mean(dtype=np.float64) for x, y in ordered))


def _blur(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, (1, 1, 0))
