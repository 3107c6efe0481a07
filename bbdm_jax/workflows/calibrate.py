"""Calibration of the prediction interval and the samples' spread, at the end of training."""

import jax

from bbdm_jax.errors import log
from bbdm_jax.networks.params import digest
from bbdm_jax.run import calibration
from bbdm_jax.translation import calibrating, intervals
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.setup import Setup

_TILES = 9  # The size of the largest window that calibration measures, in tiles.
_EXAMPLES_A_TILE = 1.8  # A tile's ten calls cost about 1.2 training examples, for 1 or 2 checkpoints.


def calibrate(setup: Setup, translator: Translator) -> None:
    """Stores the calibration of the latest and of the best weights, loading each into `translator`."""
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
    if caveat := intervals.caveat(run, found[identity]):
        log.warning(caveat)


def calibration_steps(setup: Setup) -> float:
    """Roughly how long calibration takes, in training steps. One host calibrates alone."""
    settings = setup.run.settings
    if not (setup.calibrates and setup.run.method.has_interval):
        return 0
    tiles = len(calibrating.measured_indices(len(setup.validation))) * (
        _TILES if settings.data.fit == "crop" else 1
    )
    return tiles * _EXAMPLES_A_TILE * jax.process_count() / settings.train.batch_size


def patients(setup: Setup) -> tuple[int, bool]:
    """The number of groups in the calibration set, and whether any of them is also trained on."""
    pairs, trained = setup.validation, setup.examples
    own = {pairs[i].case.group for i in calibrating.measured_indices(len(pairs))}
    same_split = pairs.pairs is trained.pairs  # Names may recur in another split's folder.
    return len(own), same_split and any(trained[i].case.group in own for i in range(len(trained)))
