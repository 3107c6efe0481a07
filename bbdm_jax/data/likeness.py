"""How much of a target is a linear function of its source. In denoising, all but the fine detail is."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from bbdm_jax.data.examples import Examples

_BLOCK = 4
_MAX_COARSE_SHARE, _MAX_UNEXPLAINED = 0.2, 0.5
_RIDGE = 1e-4  # Of a typical channel's variance, so that channels that are alike share their weight.

Pixels = Float[np.ndarray, "pixels channels"]


def linear_fit(sources: Pixels, targets: Pixels) -> tuple[Float[np.ndarray, "i o"], Float[np.ndarray, " o"]]:
    """The least-squares weights and bias of targets = sources @ weights + bias."""
    mean, level = sources.mean(0, dtype=np.float64), targets.mean(0, dtype=np.float64)
    gram = (sources - mean).T @ (sources - mean)
    gram += _RIDGE * gram.diagonal().mean() * np.eye(len(gram))
    weights = np.linalg.lstsq(gram, (sources - mean).T @ (targets - level))[0]
    return weights, level - mean @ weights


def differ_only_in_detail(examples: Examples, indices: Sequence[int]) -> bool:
    """Whether a linear map of these crops gives their targets, but for what averages out in small blocks.

    White noise keeps a sixteenth of its variance in a block's mean, and blur less. A contrast keeps most.
    """
    rng = np.random.default_rng(0)
    pairs = np.stack([np.concatenate(examples.load(i, rng=rng), -1) for i in indices])
    n, height, width, channels = pairs.shape
    blocks = pairs.reshape(n, height // _BLOCK, _BLOCK, width // _BLOCK, _BLOCK, channels).swapaxes(2, 3)
    blocks = blocks.reshape(-1, _BLOCK**2, channels)
    sources, targets = np.split(blocks[~np.isnan(blocks).any((1, 2))], [examples.source.channels], -1)
    if not len(sources):
        return False
    weights, bias = linear_fit(sources.mean(1), targets.mean(1))
    residuals = targets - sources @ weights - bias
    coarse = residuals.mean(1).var(0).sum()
    return bool(
        coarse
        < min(
            _MAX_COARSE_SHARE * residuals.var((0, 1)).sum(), _MAX_UNEXPLAINED * targets.mean(1).var(0).sum()
        )
    )
