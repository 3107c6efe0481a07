"""A run's calibration: what it measured of its own errors on the calibration set."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bbdm_jax.methods.method import Estimate
from bbdm_jax.networks.params import Params, digest
from bbdm_jax.run.workdir import Run

LEVELS = np.concatenate([np.linspace(0, 0.99, 100), np.linspace(0.991, 0.999, 9)])
"""The coverage levels at which quantiles are stored. An interval can have any level up to the last."""
_STORED_AS = ("edges", "quantiles", "drift", "steps", "eta", "likeness", "groups", "seen", "spread")


class Calibration(NamedTuple):
    """Split conformal prediction on |truth - median| / scale, with the pixels binned by their scale.

    Attributes:
        edges: the scales that separate the bins. The first bin holds the flat background.
        quantiles: of that ratio in each bin, at `LEVELS`.
        drift: of a legacy run, the standard deviation, in scales, of a smooth field that it adds to samples.
        steps, eta: the sampling settings at which `drift` or `spread` was measured.
        slice_correlation: of a legacy run, how much of their noise adjacent slices share.
        groups: how many patients, slides or separate images the calibration set comes from.
        shares_groups: whether the model trained on other parts of those. The quantiles are then widened.
        spread: the samples' standard deviation over the error of their mean. A legacy run has none.
    """

    edges: Float[np.ndarray, " bins-1"]
    quantiles: Float[np.ndarray, "bins levels"]
    drift: float
    steps: int
    eta: float
    slice_correlation: float
    groups: int
    shares_groups: bool
    spread: float | None = None

    def holds_for(self, steps: int, eta: float) -> bool:
        return (steps, eta) == (self.steps, self.eta)

    def half_width(self, estimate: Estimate, level: float) -> Float[np.ndarray, "*shape"]:
        ratios = [np.interp(level, LEVELS, row) for row in self.quantiles]
        return estimate.scale * np.array(ratios, np.float32)[np.digitize(estimate.scale, self.edges)]

    def arrays(self) -> Params:
        """Its fields, under the names that they are stored with."""
        return {name: np.asarray(one) for name, one in zip(_STORED_AS, self, strict=True) if one is not None}


class Checkpoint(NamedTuple):
    name: str
    step: int
    weights: Params
    calibration: Calibration | None


def weights_of(run: Run, checkpoint: str) -> Checkpoint:
    """The weights of a checkpoint, and their calibration if they have one.

    `auto` is the best checkpoint if it has been calibrated, and otherwise the latest.
    """
    if checkpoint == "auto":
        if run.has("calibration") and run.has_best() and (best := weights_of(run, "best")).calibration:
            return best
        checkpoint = run.default_checkpoint()
    step, weights = run.trained_weights(checkpoint)
    return Checkpoint(checkpoint, step, weights, read(run, weights))


def read(run: Run, weights: Params) -> Calibration | None:
    """The calibration of exactly these weights, if it was measured."""
    if not run.has("calibration"):
        return None
    stored, identity = run.read("calibration"), digest("", weights)
    if f"{identity}.edges" not in stored:
        return None
    edges, quantiles, *numbers = (
        stored[key] for name in _STORED_AS if (key := f"{identity}.{name}") in stored
    )
    return Calibration(edges, quantiles, *(number.item() for number in numbers))


def as_arrays(by_identity: dict[str, Calibration]) -> Params:
    """Each calibration is keyed by the `digest("", weights)` of the weights that it was measured with."""
    return {
        f"{identity}.{name}": value
        for identity, calibration in by_identity.items()
        for name, value in calibration.arrays().items()
    }
