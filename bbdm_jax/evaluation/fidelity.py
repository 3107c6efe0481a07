"""Pixel-wise errors and SSIM, computed in float64 on the files' own values.

`span` is the width of each channel's data range. A volume is scored whole, in chunks that bound memory.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage, special

Truth = Real[np.ndarray, "z h w c"]
Outputs = Real[np.ndarray, "samples z h w c"]
Span = Float[np.ndarray, " c"]
Mask = Bool[np.ndarray, "z h w"]

MAX_PSNR = 100.0  # Reported for identical images, since JSON has no infinity.
NOMINAL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
"""The nominal levels at which coverage is measured."""

WINDOW = 7
_PART = 2**22  # Values.


class Errors(NamedTuple):
    """Means over a case's values, as shares of the data range. x is a sample, y the truth, and K the count.

    Attributes:
        absolute: |x - y|. `units` is the same in the files' units.
        squares: (x - y)^2, for each sample.
        of_mean, square_of_mean: |mean(x) - y| and its square.
        deviation: the samples' population deviation.
        expected_square: what `square_of_mean` would be if y were one more sample: var(x) (1 + 1/K), with
            the unbiased variance.
        crps: |x - y| - |x - x'| / 2, over distinct samples x and x': the fair estimator (Ferro, 2014).
        covered: for each of NOMINAL, whether y is in Student's prediction interval,
            mean(x) +- t(K - 1) sqrt(expected_square). That is exact for Gaussians at any K above 1.
    """

    absolute: float
    units: float
    squares: Float[np.ndarray, " samples"]
    of_mean: float
    square_of_mean: float
    deviation: float
    expected_square: float
    crps: float
    covered: Float[np.ndarray, " nominal"]


def errors(outputs: Outputs, truth: Truth, span: Span, mask: Mask) -> Errors:
    count, channels = len(outputs), len(span)
    freedom = max(count - 1, 1)
    # With these weights, sorted samples add up to half the mean distance between two of them.
    ranks = (2 * np.arange(count) - count + 1) / (count * freedom)
    widths = special.stdtrit(freedom, (1 + np.array(NOMINAL)) / 2)
    x, y, inside = outputs.reshape(count, -1, channels), truth.reshape(-1, channels), mask.ravel()
    parts = []
    for part in _parts(len(y), max(_PART // (count * channels), 1)):
        difference = x[:, part][:, inside[part]].astype(np.float64) - y[part][inside[part]]
        error = (difference / span).reshape(count, -1)
        absolute, off = np.abs(error).sum() / count, np.abs(error.mean(0))
        variance = (error - error[0]).var(0)  # Exactly zero where the samples are alike.
        expected = variance * (count + 1) / freedom
        deviation = np.sqrt(expected)
        parts.append(
            Errors(
                absolute=absolute,
                units=np.abs(difference).sum() / count,
                squares=np.square(error).sum(1),
                of_mean=off.sum(),
                square_of_mean=np.square(off).sum(),
                deviation=np.sqrt(variance).sum(),
                expected_square=expected.sum(),
                crps=absolute - ranks @ np.sort(error, axis=0).sum(1),
                covered=np.array([np.count_nonzero(off <= width * deviation) for width in widths]),
            )
        )
    values = np.count_nonzero(inside) * channels
    return Errors._make(sum(sums) / values for sums in zip(*parts, strict=True))


def ssim(outputs: Outputs, truth: Truth, span: Span, mask: Mask) -> Float[np.ndarray, " samples"]:
    """Structural similarity with scikit-image's defaults: uniform windows of 7, and sample covariances.

    It is the mean over the windows that lie inside the image and are centred in the mask. They are cubes
    in a volume of at least 7 slices. An image smaller than the window is one window across.
    """
    depth, height, width = mask.shape
    window = (WINDOW if depth >= WINDOW else 1, min(WINDOW, height), min(WINDOW, width))
    if not _centres(mask, window).any():  # The mask is all on the rim, so the images are mirrored there.
        rim = [(side // 2, (side - 1) // 2) for side in window]
        outputs = np.pad(outputs, [(0, 0), *rim, (0, 0)], "symmetric")
        truth, mask = np.pad(truth, [*rim, (0, 0)], "symmetric"), np.pad(mask, rim)

    axis = 0 if depth > 1 else 1
    overlap, length = window[axis] - 1, mask.shape[axis]
    totals = np.zeros(len(outputs))
    for part in _parts(length - overlap, max(_PART * length // mask.size, 2 * WINDOW)):
        slab = (*[slice(None)] * axis, slice(part.start, part.stop + overlap))
        inside = _centres(mask[slab], window)
        for channel, scale in enumerate(span):
            maps = _similarities(outputs[:, *slab][..., channel], truth[slab][..., channel], scale, window)
            totals += [similarity[inside].sum() for similarity in maps]
    return totals / (np.count_nonzero(_centres(mask, window)) * len(span))


def _similarities(
    outputs: np.ndarray, truth: np.ndarray, span: float, window: tuple[int, ...]
) -> Iterator[np.ndarray]:
    """Each sample's map, for one channel. Brightness is compared as it is, not from the range's low end."""

    def local_mean(x: np.ndarray) -> np.ndarray:
        return _centres(ndimage.uniform_filter(x, window), window)

    area, middle = math.prod(window), truth.mean(dtype=np.float64)
    unbiased = area / max(area - 1, 1)
    b = (truth - middle) / span  # Variances keep their digits far from zero.
    mean_b = local_mean(b)
    variance_b, level_b = local_mean(b * b) - mean_b**2, mean_b + middle / span
    for output in outputs:
        a = (output - middle) / span
        mean_a = local_mean(a)
        variance_a, level_a = local_mean(a * a) - mean_a**2, mean_a + middle / span
        covariance = local_mean(a * b) - mean_a * mean_b
        luminance = (2 * level_a * level_b + 0.01**2) / (level_a**2 + level_b**2 + 0.01**2)
        yield (
            luminance
            * (2 * unbiased * covariance + 0.03**2)
            / (unbiased * (variance_a + variance_b) + 0.03**2)
        )


def _centres(x: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """The part of x on which a whole window can be centred."""
    return x[tuple(slice(n // 2, length - (n - 1) // 2) for n, length in zip(window, x.shape, strict=True))]


def _parts(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
