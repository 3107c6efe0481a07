"""Whether each picture is a pair, side by side."""

from typing import NamedTuple

import numpy as np

from bbdm_jax.formats.pixels import Pixels


class Evidence(NamedTuple):
    """Signs that a picture is a side-by-side pair: each a flag, or its mean over several pictures.

    Attributes:
        even, wide, double: whether its width is even, exceeds its height, and is twice its height.
        seam: whether it changes far more across its middle than between other columns.
        whole: whether its content is continuous across the middle.
    """

    even: float
    wide: float
    double: float
    seam: float
    whole: float


def evidence(pictures: list[Pixels]) -> Evidence:
    return Evidence(*np.mean([_of_one(np.ma.getdata(one)) for one in pictures], 0).tolist())


def _of_one(pixels: Pixels) -> Evidence:
    height, width = pixels.shape[:2]
    shape = width % 2 == 0, width > height, width == 2 * height
    if width < 4:
        return Evidence(*shape, False, False)
    rows, middle = pixels[:: max(1, height // 64)].astype(np.float32), width // 2 - 1
    jumps = np.abs(np.diff(rows, axis=1)).mean((0, 2))
    seam = jumps[middle] > 2 * np.quantile(np.delete(jumps, middle), 0.9)
    left, right = (rows[:, k] - rows[:, k].mean(0) for k in (middle, middle + 1))
    alike = (left * right).sum() > 0.8 * np.sqrt(np.square(left).sum() * np.square(right).sum())
    return Evidence(*shape, seam, alike and jumps[middle] <= jumps[middle - 1] + jumps[middle + 1])
