"""`train.minutes`: each stage's steps are decided once, and stored in the run."""

import dataclasses
import time
from collections.abc import Callable

from bbdm_jax.errors import log
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.training import budget
from bbdm_jax.training.stage import Stage

VQGAN_SHARE = 0.4
"""The largest share of the budget that a VQGAN takes when a bridge is trained after it."""


def budgeted(
    run: Run, key: str, stage_of: Callable[[Run], Stage], began: float, closing_steps: float = 0
) -> tuple[Run, Stage]:
    """Set `key` (`vqgan.steps` or `train.steps`) from the time budget. Returns the run and its stage.

    `began` is `time.monotonic()` at the budget's start.
    """
    stage, minutes = stage_of(run), run.settings.train.minutes
    if not minutes:
        return run, stage
    if key in run.timed:
        log.info(
            f"train.minutes={minutes:g} came to {key}={run.settings[key]}. Another value starts a new "
            "budget, and 0 goes by the steps."
        )
        return run, stage
    shares = key == "vqgan.steps" and not run.settings.vqgan.only
    allowed = 60 * minutes * (VQGAN_SHARE if shares else 1)
    timing = budget.measure(stage, allowed)
    models = len(run.model_folders)  # Timed one after another. Side by side they take no longer.
    left = allowed - max(parallel.gather_objects(time.monotonic() - began))
    fitting = budget.steps_within(stage, timing, left / models, closing_steps / models)
    if fitting < budget.MIN_STEPS:
        log.warning(
            f"{stage.title}: starting up leaves train.minutes={minutes:g} no time to learn. "
            f"It takes {budget.MIN_STEPS} steps all the same. Raise the budget."
        )
    steps = timing.start + max(fitting, budget.MIN_STEPS)
    steps = min(steps, run.settings[key]) if shares else steps
    run = dataclasses.replace(run.configured({key: steps}), timed=(*run.timed, key))
    with parallel.failing_together():
        if parallel.is_lead():
            run.save()
    log.info(
        f"{stage.title}: at {timing.step_seconds:.3g} s a step, "
        f"train.minutes={minutes:g} gives {key}={steps}."
    )
    return run, dataclasses.replace(stage_of(run), programs=stage.programs)
