"""The interval in which a pixel's truth should lie, and what a user must know before relying on it."""

import numpy as np
from jaxtyping import Float
from scipy import special

from bbdm_jax.data.aside import LEAST_PAIRS
from bbdm_jax.errors import UserError
from bbdm_jax.processes.cascade import Guess
from bbdm_jax.run.calibration import LEVELS, Calibration
from bbdm_jax.run.workdir import Run

FEW_GROUPS = 10


def check_level(level: float) -> None:
    if not 0 < level <= LEVELS[-1]:
        raise UserError(f"The level is {level}. Give a share above 0 and up to {LEVELS[-1]:g}, such as 0.9.")


def about_guess(guess: Guess, measured: Calibration | None, level: float) -> Float[np.ndarray, "n 2 h w c"]:
    """Low and high. Without a calibration, the errors are taken for Gaussian and the scale for right."""
    half = (
        measured.half_width(guess, level) if measured else guess.scale * float(special.ndtri(0.5 + level / 2))
    )
    return np.stack([guess.value - half, guess.value + half], 1)


def about_samples(samples: Float[np.ndarray, "n k h w c"], level: float) -> Float[np.ndarray, "n 2 h w c"]:
    """Student's interval for one more sample. It holds the truth only if the samples' spread is honest."""
    count, mean = samples.shape[1], samples.mean(1)
    half = samples.std(1, ddof=1) * float(
        special.stdtrit(count - 1, 0.5 + level / 2) * (1 + 1 / count) ** 0.5
    )
    return np.stack([mean - half, mean + half], 1)


def caveat(run: Run, measured: Calibration | None) -> str:
    """Why this run's intervals may hold the truth less often than they say. Empty if nothing is known."""
    if not run.model.process.estimates:
        return (
            "The interval is uncalibrated: it comes from the samples' spread, which may be far too small. "
            "A run with bridge.start=estimate calibrates its own."
        )
    if not measured:
        return (
            "The interval is uncalibrated. Training calibrates it when it ends, on pairs set aside, which "
            f"takes {LEAST_PAIRS} training pairs, and data.calibration and data.holdout above 0."
        )
    if measured.seen:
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
