"""The interval of a run up to workdir format 5, which pooled the pixels of its calibration set."""

import numpy as np
from jaxtyping import Float

LEVELS = np.concatenate([np.linspace(0, 0.99, 100), np.linspace(0.991, 0.999, 9)])
"""The levels at which it stores quantiles."""
CAVEAT = (
    "An earlier release calibrated this interval on pooled pixels, so it has no guarantee for a new patient. "
    "To calibrate by patient, remove calibration.npz from the workdir and run `bbdm train` on it again."
)


def half_width(
    scale: Float[np.ndarray, "*shape"],
    edges: Float[np.ndarray, " bins-1"],
    quantiles: Float[np.ndarray, "bins levels"],
    level: float,
) -> Float[np.ndarray, "*shape"]:
    """`quantiles` are of |truth - median| / scale, in the bins of scale that `edges` separate."""
    return scale * ratios(quantiles, level)[np.digitize(scale, edges)]


def ratios(quantiles: Float[np.ndarray, "bins levels"], level: float) -> Float[np.ndarray, " bins"]:
    return np.array([np.interp(level, LEVELS, row) for row in quantiles], np.float32)
