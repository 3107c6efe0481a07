"""How many steps fit into a time budget, found by timing a few that are then thrown away."""

import contextlib
import itertools
import time
from typing import NamedTuple

import jax

from bbdm_jax.data import pipeline
from bbdm_jax.system import parallel
from bbdm_jax.training import state_files
from bbdm_jax.training.stage import Stage

LEAST_STEPS = 10
_TIMED_SHARE, _MOST_TIMED_SECONDS = 0.01, 10.0
_MOST_STEPS = 2**31 - 1
_FORWARD_SHARE = 1 / 3  # Of a step's work.


class Pace(NamedTuple):
    """Of a stage that has taken `start` steps. The seconds are the slowest host's."""

    start: int
    step_seconds: float
    compile_seconds: float


def measure(stage: Stage, seconds: float) -> Pace:
    """Of its last, costliest phase, in a small part of `seconds`. The stage keeps the compiled step."""
    mesh, settings = stage.mesh, stage.settings
    state, shardings = state_files.restore_or_start(
        stage.folder / "checkpoints", stage.task, settings, mesh, stage.initial
    )
    start, frozen = int(state.step), parallel.place(stage.frozen, parallel.replicated(mesh))
    step, per_step = stage.step(shardings, late=stage.task.late_start is not None), stage.per_step()
    batches = pipeline.training_batches(stage.train, settings.train.batch_size, settings.seed, 0, 10**7)

    def timed(count: int) -> float:
        nonlocal state
        began = time.monotonic()
        for batch in itertools.islice(batches, count):
            state, _ = step(state, frozen, parallel.place_rows(batch, mesh), per_step)
        jax.block_until_ready(state)
        return time.monotonic() - began

    with contextlib.closing(batches):
        compile_seconds, count = max(parallel.gather_objects(timed(1))), 2
        enough = min(_TIMED_SHARE * seconds, _MOST_TIMED_SECONDS)
        while (taken := max(parallel.gather_objects(timed(count)))) < enough:
            count *= 2
    return Pace(start, taken / count, compile_seconds)


def steps_within(stage: Stage, pace: Pace, seconds: float, closing_steps: float = 0) -> int:
    """The steps that it has time for, beside validating and `closing_steps` of other work. It may be none.

    Its other programs are taken to compile in the time that its step did.
    """
    train = stage.settings.train
    validating = _FORWARD_SHARE * stage.validation.count / train.batch_size
    steps = (seconds - pace.compile_seconds) / pace.step_seconds - validating - closing_steps
    return min(max(int(steps / (1 + validating / train.checkpoint_every)), 0), _MOST_STEPS - pace.start)
