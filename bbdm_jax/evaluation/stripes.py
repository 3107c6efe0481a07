"""Stripes: the broad bands that a volume shows from the side when its slices disagree."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import ndimage

MIN_SLICES = 3
_BLUR = 4  # Pixels.


def banding(
    volume: Real[np.ndarray, "z h w c"], span: Float[np.ndarray, " c"], mask: Bool[np.ndarray, "z h w"]
) -> float:
    """The mean absolute second difference across slices, each blurred in its plane, as a share of `span`.

    No value outside the mask reaches it.
    """

    def blurred(z: int) -> np.ndarray:
        inside = mask[z, ..., None].astype(np.float64)
        total, weight = (ndimage.gaussian_filter(x, (_BLUR, _BLUR, 0)) for x in (volume[z] * inside, inside))
        return total / np.where(weight > 0, weight, 1) / span

    total, count = 0.0, 0
    changes = (later - earlier for earlier, later in itertools.pairwise(map(blurred, range(len(volume)))))
    for z, (earlier, later) in enumerate(itertools.pairwise(changes)):
        bends = np.abs(later - earlier)[mask[z : z + 3].all(0)]
        total, count = total + bends.sum(), count + bends.size
    return float(total / max(count, 1))
