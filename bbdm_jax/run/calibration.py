"""What a run measured of its own errors on pairs that it never trained on, and the intervals that follow."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bbdm_jax.networks.params import Params, digest
from bbdm_jax.processes.cascade import Guess
from bbdm_jax.run.workdir import Run

LEVELS = np.concatenate([np.linspace(0, 0.99, 100), np.linspace(0.991, 0.999, 9)])
"""Those at which quantiles are kept. An interval can have any level up to the last."""


class Calibration(NamedTuple):
    """Split conformal prediction on |truth - value| / scale, apart for pixels of low and of high scale.

    Attributes:
        edges: the scales that divide the bins of pixels. The first bin holds the flat background.
        quantiles: of that ratio in each bin, at `LEVELS`.
        drift: the deviation, in scales, of a smooth field that makes up the spread that samples lack.
        steps, eta: the sampling settings at which they lacked it.
        likeness: the correlation of the errors of neighbouring slices.
        groups: how many patients, slides or separate images the pairs come from.
        seen: whether those also gave training pairs. The quantiles are then widened.
    """

    edges: Float[np.ndarray, " bins-1"]
    quantiles: Float[np.ndarray, "bins levels"]
    drift: float
    steps: int
    eta: float
    likeness: float
    groups: int
    seen: bool

    def holds_for(self, steps: int, eta: float) -> bool:
        return (steps, eta) == (self.steps, self.eta)

    def half_width(self, guess: Guess, level: float) -> Float[np.ndarray, "*shape"]:
        ratios = [np.interp(level, LEVELS, row) for row in self.quantiles]
        return guess.scale * np.array(ratios, np.float32)[np.digitize(guess.scale, self.edges)]


class Checkpoint(NamedTuple):
    name: str
    step: int
    weights: Params
    calibration: Calibration | None


def weights_of(run: Run, checkpoint: str) -> Checkpoint:
    """The weights of a checkpoint, and their calibration if they have one.

    `auto` is the best if that is calibrated, since the same pairs then chose it, and else the latest.
    """
    if checkpoint == "auto":
        if run.has("calibration") and run.has_best() and (best := weights_of(run, "best")).calibration:
            return best
        checkpoint = run.default_checkpoint()
    step, weights = run.trained_weights(checkpoint)
    return Checkpoint(checkpoint, step, weights, read(run, weights))


def read(run: Run, weights: Params) -> Calibration | None:
    """That of exactly these weights, if it was measured."""
    if not run.has("calibration"):
        return None
    stored, identity = run.read("calibration"), digest("", weights)
    if f"{identity}.edges" not in stored:
        return None
    edges, quantiles, *numbers = (stored[f"{identity}.{name}"] for name in Calibration._fields)
    return Calibration(edges, quantiles, *(number.item() for number in numbers))


def as_arrays(by_identity: dict[str, Calibration]) -> Params:
    """Each is filed under the `digest("", weights)` of the weights that it holds for."""
    return {
        f"{identity}.{name}": np.asarray(value)
        for identity, calibration in by_identity.items()
        for name, value in calibration._asdict().items()
    }
