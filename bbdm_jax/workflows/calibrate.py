"""At the end of training: calibrating the prediction interval, and learning what the sources are like."""

import dataclasses
import json
import math

import jax

from bbdm_jax.data import familiarity
from bbdm_jax.data.examples import Examples
from bbdm_jax.errors import log
from bbdm_jax.formats import known
from bbdm_jax.networks.params import digest
from bbdm_jax.run import calibration
from bbdm_jax.run.calibration import COVERS, Calibration
from bbdm_jax.system import paths
from bbdm_jax.system.ledger import checksum
from bbdm_jax.training import budget
from bbdm_jax.translation import calibrating, intervals
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.setup import Setup


def calibrate(setup: Setup, translator: Translator) -> None:
    """Stores each checkpoint's calibration, and leaves `translator` with the one that translation uses."""
    run = setup.run
    if not setup.calibrates:
        log.warning(intervals.caveat(run, None))
        return
    labelled = bool(run.settings.data.regions)
    left_out = [dataclasses.replace(pairs, labelled=labelled) for _, pairs in setup.divisions]
    key, found = _key(setup, left_out), dict[str, Calibration]()
    for checkpoint in ("latest", "best") if run.has_best() else ("latest",):
        _, weights = run.trained_weights(checkpoint)
        if (identity := digest("", weights)) in found:
            continue
        stored = calibration.read(run, weights)
        # A legacy calibration has no key. It keeps its run's outputs, unless regions are asked for.
        if not (stored and (stored.key == key or (stored.key is None and not labelled))):
            log.info(f"Calibrating the {checkpoint} weights on {sum(map(len, left_out)):,} pairs.")
            translator.with_weights(weights)
            models = [(translator.of_fold(k), pairs) for k, pairs in enumerate(left_out)]
            stored = calibrating.measure(models, shares_groups(setup))._replace(key=key)
        found[identity] = stored
    run.write("calibration", calibration.as_arrays(found))
    name, step, weights, measured = calibration.weights_of(run, "auto")
    log.info(f"Translation uses the {name} weights, of step {step}.")
    _report(setup, measured, name)
    translator.with_weights(weights).calibrate(measured)


def store_familiarity(setup: Setup) -> None:
    if reference := familiarity.reference_of(dataclasses.replace(setup.plain, indices=None)):
        setup.run.write("familiarity", reference._asdict())


def calibration_steps(setup: Setup) -> float:
    """Roughly how long calibration takes, in training steps. One host calibrates alone."""
    run = setup.run
    if not (setup.calibrates and run.method.has_interval):
        return 0
    pixels = sum(len(pairs) * math.prod(pairs.size_of(0)) for _, pairs in setup.divisions)
    calls = min(pixels, calibrating.MAX_PIXELS) * (1 + (run.flip_axis is not None))
    calls += 2 * run.settings.sample.steps * min(pixels, calibrating.SAMPLED_PIXELS)
    checkpoints = 1 if run.folds else 2
    return checkpoints * budget.steps_to_translate(run, calls) * jax.process_count()


def _report(setup: Setup, measured: Calibration | None, checkpoint: str) -> None:
    run = setup.run
    for cover in COVERS if run.settings.data.regions else COVERS[:1]:
        if cover == "regions" and not (measured and measured.risks(cover)):
            log.warning(
                "The calibration set has no regions, so --cover=regions cannot work. Train with folds."
            )
            continue
        flag = "" if cover == "all" else f"With --cover={cover}: "
        if promise := intervals.promise(run, measured, checkpoint, cover=cover):
            log.info(flag + promise)
        if caveat := intervals.caveat(run, measured, checkpoint, cover=cover):
            log.warning(flag + caveat)
    if caveat := intervals.spread_caveat(measured):
        log.warning(caveat)


def _key(setup: Setup, left_out: list[Examples]) -> int:
    """Changes with all that a calibration depends on, apart from the weights."""
    run, cases = setup.run, left_out[0].pairs.cases
    maps = [case.entry.regions for case in cases if case.entry and run.settings.data.regions]
    stamps = [paths.stamp(file) for one in maps for file in known.files_of(one)]
    pairs = left_out[0].fingerprint(), run.folds, [case.group for case in cases], stamps
    settings = dataclasses.astuple(run.settings.sample), run.method.codec.dtype, run.flip_axis
    return int(checksum(json.dumps([pairs, settings]).encode())[:15], 16)


def shares_groups(setup: Setup) -> bool:
    """Whether a model, or the one that it was fine-tuned from, may have seen a group that calibrates it."""

    def groups(pairs: Examples) -> set[str]:
        return {pairs[i].case.group for i in range(len(pairs))}

    if setup.run.record.get("init", {}).get("shares_pairs"):
        return True
    if (manifest := setup.dataset.manifest) and setup.validation.indices is None and not setup.run.folds:
        return "val" in manifest.shared_with_training
    return any(a.pairs is b.pairs and not groups(a).isdisjoint(groups(b)) for a, b in setup.divisions)
