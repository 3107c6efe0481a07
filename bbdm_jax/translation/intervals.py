"""Per-pixel prediction intervals, and what a user must know before relying on them."""

import numpy as np
from jaxtyping import Float
from scipy import special

from bbdm_jax.data.calibration_set import MIN_PAIRS
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import Estimate
from bbdm_jax.run.calibration import LEVELS, Calibration
from bbdm_jax.run.workdir import Run

FEW_GROUPS = 10
LOW_SPREAD = 0.85


def check_level(level: float) -> None:
    if not 0 < level <= LEVELS[-1]:
        raise UserError(f"The level is {level}. Give a share above 0 and up to {LEVELS[-1]:g}, such as 0.9.")


def about_estimate(
    estimate: Estimate, measured: Calibration | None, level: float
) -> Float[np.ndarray, "n 2 *space c"]:
    """Lower and upper bounds. Without a calibration, errors are taken as Gaussian at the predicted scale."""
    gaussian = float(special.ndtri(0.5 + level / 2))
    half = measured.half_width(estimate, level) if measured else estimate.scale * gaussian
    return np.stack([estimate.median - half, estimate.median + half], 1)


def about_samples(
    samples: Float[np.ndarray, "n k *space c"], level: float
) -> Float[np.ndarray, "n 2 *space c"]:
    """Student's t prediction interval. It covers the truth only if the samples' spread is calibrated."""
    count, mean = samples.shape[1], samples.mean(1)
    half = samples.std(1, ddof=1) * float(
        special.stdtrit(count - 1, 0.5 + level / 2) * (1 + 1 / count) ** 0.5
    )
    return np.stack([mean - half, mean + half], 1)


def spread_caveat(measured: Calibration | None) -> str:
    """Empty unless the samples were found to spread too little."""
    if not measured or measured.spread is None or measured.spread >= LOW_SPREAD:
        return ""
    return (
        f"Samples spread too little: on the calibration set, their standard deviation is "
        f"{measured.spread:.0%} of the error of their mean. For uncertainty, use the prediction interval."
    )


def caveat(run: Run, measured: Calibration | None) -> str:
    """Why this run's intervals may cover less than their level. Empty if no reason is known."""
    if not run.method.has_interval:
        return (
            "The interval is uncalibrated: it comes from the samples' spread, which may be far too small. "
            "A run with bridge.start=estimate calibrates its own."
        )
    if not measured:
        return (
            "The interval is uncalibrated. Training calibrates it when it ends, on a calibration set. "
            f"That takes {MIN_PAIRS} training pairs, and data.calibration and data.holdout above 0."
        )
    if measured.shares_groups:
        return (
            f"The interval was calibrated on very few patients or scenes ({measured.groups}), and the model "
            "trained on other parts of them. It is widened by a rule of thumb to allow for a new one, on "
            "which it may still be too narrow or too wide."
        )
    if measured.groups < FEW_GROUPS:
        return (
            f"The interval was calibrated on very few patients or images ({measured.groups}). "
            "On a new one it may be too narrow or too wide."
        )
    return ""
