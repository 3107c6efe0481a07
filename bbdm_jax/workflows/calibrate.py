"""Calibration of the prediction interval, at the end of training."""

import math

import jax
import numpy as np

from bbdm_jax.errors import log
from bbdm_jax.networks.params import digest
from bbdm_jax.run import calibration
from bbdm_jax.training import budget
from bbdm_jax.translation import calibrating, intervals
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.setup import Setup


def calibrate(setup: Setup, translator: Translator) -> None:
    """Stores the calibration of the latest and of the best weights, and leaves `translator` with the last."""
    run, pairs = setup.run, setup.validation
    if not setup.calibrates:
        log.warning(intervals.caveat(run, None))
        return
    count, shares_groups = patients(setup)
    found: dict[str, calibration.Calibration] = {}
    for checkpoint in ("latest", "best") if run.has_best() else ("latest",):
        step, weights = run.trained_weights(checkpoint)
        if (identity := digest("", weights)) not in found:
            found[identity] = calibration.read(run, weights) or calibrating.measure(
                translator.with_weights(weights), pairs, count, shares_groups
            )
    run.write("calibration", calibration.as_arrays(found))
    log.info(f"Translation uses the weights of step {step}, chosen and calibrated on {len(pairs):,} pairs.")
    caveats = intervals.caveat(run, found[identity]), intervals.spread_caveat(found[identity])
    for caveat in filter(None, caveats):
        log.warning(caveat)
    translator.with_weights(weights).calibrate(found[identity])


def calibration_steps(setup: Setup) -> float:
    """Roughly how long calibration takes, in training steps. One host calibrates alone."""
    settings = setup.run.settings
    if not (setup.calibrates and setup.run.method.has_interval):
        return 0
    area = math.prod(np.minimum(setup.validation.size_of(0), calibrating.window(settings.data)))
    pixels = len(calibrating.measured_indices(setup.validation)) * area
    calls = pixels + 2 * settings.sample.steps * min(pixels, calibrating.SAMPLED_PIXELS)
    return 2 * budget.steps_to_translate(setup.run, calls) * jax.process_count()  # Two checkpoints.


def patients(setup: Setup) -> tuple[int, bool]:
    """The number of groups in the calibration set, and whether any of them is also trained on."""
    pairs, trained = setup.validation, setup.examples
    own = {pairs[i].case.group for i in calibrating.measured_indices(pairs)}
    same_split = pairs.pairs is trained.pairs  # Names may recur in another split's folder.
    return len(own), same_split and any(trained[i].case.group in own for i in range(len(trained)))
