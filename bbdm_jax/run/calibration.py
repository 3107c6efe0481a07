"""A run's calibration: what it measured of its own errors, on pairs that it did not train on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bbdm_jax.bridge.risk_control import Risk
from bbdm_jax.methods.method import BOUNDS_LEVEL
from bbdm_jax.networks.params import Params, digest
from bbdm_jax.run.workdir import Run

COVERS = ("all", "regions")
"""Where an interval's level may be asked to hold."""
_STORED_AS = {"slice_correlation": "likeness", "shares_groups": "seen"}


class Calibration(NamedTuple):
    """By how much the interval must be widened, and how far the samples spread.

    Attributes:
        steps, eta: the sampling settings at which `drift` or `spread` was measured.
        groups: how many patients, slides or separate images it was measured on.
        shares_groups: whether the model trained on other parts of those.
        spread: the samples' standard deviation over the error of their mean.
        losses, counts: a `Risk` for the whole scan, and then one for each of `labels`.
        key: a hash of the pairs and the settings that it was measured with.
        edges, quantiles: in place of those, of a legacy run, as in `compat.pooled`.
        drift: of a legacy run, the standard deviation, in scales, of a smooth field that it adds to samples.
        slice_correlation: of a legacy run, how much of their noise adjacent slices share.
    """

    steps: int
    eta: float
    groups: int
    shares_groups: bool
    spread: float | None = None
    losses: Float[np.ndarray, "1+labels factors"] | None = None
    counts: Int[np.ndarray, " 1+labels"] | None = None
    labels: Int[np.ndarray, " labels"] | None = None
    key: int | None = None
    edges: Float[np.ndarray, " bins-1"] | None = None
    quantiles: Float[np.ndarray, "bins levels"] | None = None
    drift: float = 0.0
    slice_correlation: float = 0.0

    def holds_for(self, steps: int, eta: float) -> bool:
        return (steps, eta) == (self.steps, self.eta)

    def risks(self, cover: str) -> list[Risk]:
        """Those that an interval must control. There are none if it was not calibrated by group for that."""
        if self.losses is None or self.counts is None:
            return []
        found = list(map(Risk, self.losses, self.counts.tolist()))
        return found[:1] if cover == "all" else found[1:]

    def is_guaranteed(self, level: float, cover: str = "all") -> bool:
        """Provided that these pairs did not choose the checkpoint."""
        risks = self.risks(cover)
        return bool(risks) and not self.shares_groups and all(risk.is_guaranteed(level) for risk in risks)

    def factor(self, level: float, cover: str) -> float:
        """The largest that any label needs. Without new groups, no allowance for a further one is made."""
        risks = [risk._replace(groups=0) if self.shares_groups else risk for risk in self.risks(cover)]
        return max(risk.factor(level) for risk in risks)

    def arrays(self) -> Params:
        """Its fields, under the names that they are stored with."""
        fields = self._asdict().items()
        return {_STORED_AS.get(name, name): np.asarray(one) for name, one in fields if one is not None}


class Checkpoint(NamedTuple):
    name: str
    step: int
    weights: Params
    calibration: Calibration | None


def weights_of(run: Run, checkpoint: str) -> Checkpoint:
    """The weights of a checkpoint, and their calibration if they have one.

    `auto` is the latest, since choosing by the calibration set would void the guarantee. Where there is none
    to void, it is the best, if that has been calibrated.
    """
    if checkpoint == "auto":
        best = weights_of(run, "best") if run.has("calibration") and run.has_best() else None
        if best and best.calibration and not best.calibration.is_guaranteed(BOUNDS_LEVEL):
            return best
        checkpoint = run.default_checkpoint()
    step, weights = run.trained_weights(checkpoint)
    return Checkpoint(checkpoint, step, weights, read(run, weights))


def read(run: Run, weights: Params) -> Calibration | None:
    """The calibration of exactly these weights, if it was measured."""
    if not run.has("calibration"):
        return None
    stored, identity = run.read("calibration"), digest("", weights)
    keys = {name: f"{identity}.{_STORED_AS.get(name, name)}" for name in Calibration._fields}
    found = {name: stored[key] for name, key in keys.items() if key in stored}
    fields: Params = {name: array if array.ndim else array.item() for name, array in found.items()}
    return Calibration(**fields) if fields else None


def as_arrays(by_identity: dict[str, Calibration]) -> Params:
    """Each calibration is keyed by the `digest("", weights)` of the weights that it was measured with."""
    return {
        f"{identity}.{name}": value
        for identity, calibration in by_identity.items()
        for name, value in calibration.arrays().items()
    }
