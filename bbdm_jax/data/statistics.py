"""The pixel statistics that the residual bridge needs before it trains."""

import dataclasses

import numpy as np
from jaxtyping import Float

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.likeness import linear_fit
from bbdm_jax.errors import UserError

_PAIRS = 64
_KEPT_PIXELS = 4096  # Of each.
_MIN_STD = 0.02
_LABELLED_PAIRS, _MIN_SHARE = 2048, 1e-4


def of_pixels(examples: Examples, skip: bool = False) -> dict[str, Float[np.ndarray, " channels"]]:
    """For each channel: the sources' mean and deviation, and the targets' commonest value.

    If the examples are labelled, there is also the share of their pixels that lie in regions. With `skip`,
    there is the linear map from a source's pixel to its target's, and the mean absolute error that it leaves.
    """
    found = _of_values(dataclasses.replace(examples, labelled=False) if examples.labelled else examples, skip)
    return found | ({"region_share": _region_share(examples)} if examples.labelled else {})


def _region_share(examples: Examples) -> Float[np.ndarray, " 1"]:
    """A rare structure takes many more pairs to measure."""
    chosen = np.random.default_rng(0).permutation(len(examples))[:_LABELLED_PAIRS]
    maps = (pair.case.regions(pair.box) for pair in map(examples.__getitem__, np.sort(chosen)))
    return np.array([max(np.mean([np.mean(one != 0) for one in maps]), _MIN_SHARE)], np.float32)


def _of_values(examples: Examples, skip: bool) -> dict[str, Float[np.ndarray, " channels"]]:
    rng, kept = np.random.default_rng(0), []
    for i in rng.permutation(len(examples)):
        source, target = examples.load(i, rng=rng)
        rows, columns = (rng.integers(side, size=_KEPT_PIXELS) for side in target.shape[:2])
        there = ~np.isnan(target[rows, columns, 0])
        kept.append((source[rows, columns][there], target[rows, columns][there]))
        if len(kept) >= _PAIRS and sum(len(one) for one, _ in kept) >= _KEPT_PIXELS:
            break
    sources, targets = map(np.concatenate, zip(*kept, strict=True))
    if not len(targets):
        raise UserError(
            "No pixel that was looked at holds data on both sides. Check the masks, and data.nodata."
        )
    counted = [np.unique(channel, return_counts=True) for channel in targets.T]
    found = {
        "source_mean": sources.mean(0, dtype=np.float64).astype(np.float32),
        "source_std": np.maximum(sources.std(0, dtype=np.float64), _MIN_STD).astype(np.float32),
        "target_background": np.array([values[counts.argmax()] for values, counts in counted], np.float32),
    }
    if skip:
        weights, bias = linear_fit(sources, targets)
        error = np.abs(targets - sources @ weights - bias).mean(0)
        found |= {"skip_weights": weights.ravel(), "skip_bias": bias, "skip_error": error}
    return {name: row.astype(np.float32) for name, row in found.items()}
