"""The one training loop: bridges, VQGANs and students all go through it."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from clu import metrics
from etils import epath

from bbdm_jax import checkpoints, parallel
from bbdm_jax.data import pipeline
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params
from bbdm_jax.training import state_files
from bbdm_jax.training.logbook import Logbook
from bbdm_jax.training.step import Outputs, StepSpec, Task, TrainState, make_step
from bbdm_jax.training.stopping import Stopped, stop_requests
from bbdm_jax.training.validation import make_validation

log = logging.getLogger("bbdm")
STOP_POLL_STEPS = 10
"""How often the hosts ask each other whether one was told to stop."""
PROFILED_STEPS = range(3, 8)


@dataclass(frozen=True)
class Stage:
    """One network's training, in its own folder. `preview(weights, step)` runs on the lead host."""

    title: str
    folder: epath.Path
    task: Task
    spec: StepSpec
    initial: Callable[[], Params]
    frozen: Any
    train: pipeline.Source
    validation: pipeline.Source
    batch_size: int
    log_every: int
    checkpoint_every: int
    max_bad_steps: int
    preview: Callable[[Params, int], None] | None = None
    profile: bool = False


def fit(stage: Stage) -> Params:
    """Train to the last step, from the newest checkpoint if there is one. Returns the EMA weights."""
    mesh, steps = parallel.global_mesh(), stage.spec.optimizer.steps
    state, shardings = state_files.restore_or_start(
        stage.folder / "checkpoints", stage.task, stage.spec, mesh, stage.initial
    )
    start = int(state.step)
    if start >= steps:
        log.info(f"{stage.title}: already trained for {start} steps. Raise the steps to go on.")
        return parallel.fetch(state.ema)
    if start:
        log.info(f"{stage.title}: resuming from step {start}.")
    frozen = parallel.place(stage.frozen, parallel.replicated(mesh))
    step_function = functools.cache(lambda late: make_step(stage.task, stage.spec, mesh, shardings, late))

    with contextlib.ExitStack() as cleanup:
        signals = cleanup.enter_context(stop_requests())
        keeper = _Keeper(stage, frozen, start, cleanup)
        batches = pipeline.training_batches(stage.train, stage.batch_size, stage.spec.seed, start, steps)
        tracing = cleanup.enter_context(contextlib.ExitStack())
        for step, (batch, waited) in enumerate(_timed(batches), start + 1):
            if isinstance(batch, UserError):
                keeper.save(state)
                raise batch
            if stage.profile and step - start == PROFILED_STEPS.start:
                tracing.enter_context(jax.profiler.trace(str(stage.folder / "tensorboard")))
            late = stage.task.late_start is not None and step > stage.task.late_start
            state, scalars = step_function(late)(state, frozen, parallel.place_rows(batch, mesh))
            if stage.profile and step - start == PROFILED_STEPS[-1]:
                jax.block_until_ready(state)
                tracing.close()
            keeper.after_step(step, state, scalars, waited)
            if step < steps and (number := _agreed_stop(signals, step)):
                keeper.save(state)
                raise Stopped(f"Stopped and saved at step {step}. The same command carries on.", number)
    return parallel.fetch(state.ema)


def _timed(batches: Iterable[Any]) -> Iterator[tuple[Any, float]]:
    """Each batch with the seconds waited for it; in place of a batch, the error of a bad file."""
    asked = time.monotonic()
    try:
        for batch in batches:
            yield batch, time.monotonic() - asked
            asked = time.monotonic()
    except UserError as error:
        if jax.process_count() > 1:  # The other hosts would not join the save.
            raise
        yield error, 0.0


def _agreed_stop(signals: list[int], step: int) -> int:
    """The signal that any host has had, or 0. All hosts learn of it at the same step."""
    if jax.process_count() > 1 and step % STOP_POLL_STEPS:
        return 0
    return max(parallel.gather_objects(max(signals, default=0)))


@jax.jit
def _averages(scalars: Outputs) -> dict[str, metrics.Average]:
    finite = jax.numpy.isfinite(scalars["loss"] + scalars["gradient_norm"])
    return {
        name: metrics.Average.from_model_output(v[None], mask=finite[None]) for name, v in scalars.items()
    }


@jax.jit
def _merge(window: dict[str, metrics.Average], scalars: Outputs) -> dict[str, metrics.Average]:
    return {
        name: window[name].merge(new) if name in window else new for name, new in _averages(scalars).items()
    }


class _Keeper:
    """Logs, validates, previews and saves when each is due. Between those steps it never waits for a device."""

    def __init__(self, stage: Stage, frozen: Any, start: int, cleanup: contextlib.ExitStack) -> None:
        self.stage, self.frozen = stage, frozen
        self.window: dict[str, metrics.Average] = {}
        self.waited, self.skipped = 0.0, 0
        self.best_loss = _best_loss(stage.folder / "best")
        self.latest, self.best = (
            cleanup.enter_context(contextlib.closing(checkpoints.Writer(stage.folder / name, keep)))
            for name, keep in (("checkpoints", 2), ("best", 1))
        )
        self.book = None
        if parallel.is_lead():
            self.book = Logbook(
                stage.folder, stage.title, start, stage.spec.optimizer.steps, stage.batch_size
            )
            cleanup.callback(self.book.close)
        rows = stage.batch_size // stage.spec.accumulate
        self.validate = make_validation(
            stage.task, parallel.global_mesh(), lambda: pipeline.validation_batches(stage.validation, rows)
        )

    def after_step(self, step: int, state: TrainState, scalars: Outputs, waited: float) -> None:
        stage = self.stage
        self.window, self.waited = _merge(self.window, scalars), self.waited + waited
        if self.book:
            self.book.advance()
        saving = step % stage.checkpoint_every == 0 or step == stage.spec.optimizer.steps
        if not saving and step % stage.log_every:
            return
        with np.errstate(invalid="ignore"):
            values = {name: float(mean.compute()) for name, mean in jax.device_get(self.window).items()}
        values |= {"skipped_steps": self._check_finite(step, state), "data_wait_seconds": self.waited}
        self.window, self.waited = {}, 0.0
        if saving and stage.validation.count:
            values["validation_loss"] = self.validate(state.ema, self.frozen)
        if self.book:  # Before the checkpoint, so that a kill between the two cannot leave a step unlogged.
            self.book.record(step, values)
        if not saving:
            return
        if values.get("validation_loss", math.inf) < self.best_loss:
            self.best_loss = values["validation_loss"]
            ema = {checkpoints.EMA + name: weight for name, weight in state.ema.items()}
            self.best.save(step, ema, validation_loss=self.best_loss)
        self.save(state)
        if stage.preview:
            weights = parallel.fetch(state.ema)
            if parallel.is_lead():
                stage.preview(weights, step)

    def save(self, state: TrainState) -> None:
        if int(state.step):
            self.latest.save(int(state.step), state_files.flatten(state))

    def _check_finite(self, step: int, state: TrainState) -> int:
        skipped, streak = int(state.skipped), int(state.streak)
        if streak >= min(self.stage.max_bad_steps, self.stage.spec.optimizer.steps):
            raise UserError(
                f"The loss or gradient was not finite for {streak} steps in a row, up to step {step}. "
                "The checkpoints hold the last good weights. Lower the learning rate or set "
                "--config.precision=float32, then run the command again."
            )
        if skipped > self.skipped:
            log.warning(f"{skipped} step(s) so far were skipped because the loss or gradient was not finite.")
            self.skipped = skipped
        return skipped


def _best_loss(folder: epath.Path) -> float:
    """Of the best checkpoint so far. One whose notes cannot be read is beaten by any."""
    found = checkpoints.steps(folder)
    try:
        return float(checkpoints.notes(folder, found[-1])["validation_loss"]) if found else math.inf
    except (OSError, ValueError, KeyError):
        return math.inf
