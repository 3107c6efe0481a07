"""The one training loop: bridges, VQGANs and students all go through it."""

import contextlib
import logging
import math
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from clu import metrics
from etils import epath
from jax.sharding import Mesh

from bbdm_jax import checkpoints, files, parallel
from bbdm_jax.data import pipeline
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params
from bbdm_jax.training import state_files
from bbdm_jax.training.logbook import Logbook, Speedometer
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
    parameters: float = math.inf

    @property
    def mesh(self) -> Mesh:
        return parallel.training_mesh(self.parameters, self.batch_size // self.spec.accumulate)


def fit(stage: Stage) -> Params:
    """Train to the last step, from the newest checkpoint if there is one. Returns the EMA weights."""
    mesh, steps = stage.mesh, stage.spec.optimizer.steps
    state, shardings = state_files.restore_or_start(
        stage.folder / "checkpoints", stage.task, stage.spec, mesh, stage.initial
    )
    start = int(state.step)
    if start >= steps:
        log.info(f"{stage.title}: already trained for {start} steps. Raise the steps to go on.")
        return parallel.fetch(state.ema)
    if start:
        log.info(f"{stage.title}: resuming from step {start}.")
    if mesh.size > parallel.global_mesh().size:
        log.info(f"{stage.title}: {mesh.size} cores share each batch.")
    frozen = parallel.place(stage.frozen, parallel.replicated(mesh))

    with stop_requests() as signals:
        with contextlib.ExitStack() as cleanup:
            keeper = _Keeper(stage, frozen, state, cleanup)
            state = _take_steps(stage, state, shardings, keeper, signals)
        # Asked once the saves have ended, so that a signal during them does not let the next stage begin.
        if number := _agreed_stop(signals):
            raise Stopped(
                f"Stopped and saved at step {int(state.step)}. The same command carries on.", number
            )
    return parallel.fetch(state.ema)


def _take_steps(
    stage: Stage, state: TrainState, shardings: TrainState, keeper: "_Keeper", signals: list[int]
) -> TrainState:
    """Up to the last step, or to a signal. The state that it returns is being saved."""
    mesh, start, steps = stage.mesh, int(state.step), stage.spec.optimizer.steps
    batches = pipeline.training_batches(stage.train, stage.batch_size, stage.spec.seed, start, steps)
    poll = STOP_POLL_STEPS if jax.process_count() > 1 else 1
    programs: dict[bool, Any] = {}
    with contextlib.closing(batches), contextlib.ExitStack() as tracing:
        for step, (batch, waited) in enumerate(_timed(batches), start + 1):
            if isinstance(batch, UserError):
                keeper.save(state)
                raise batch
            if stage.profile and step - start == PROFILED_STEPS.start:
                tracing.enter_context(_traced(stage.folder / "tensorboard"))
            late = stage.task.late_start is not None and step > stage.task.late_start
            rows = parallel.place_rows(batch, mesh)
            if late in programs:
                state, scalars = programs[late](state, keeper.frozen, rows)
                keeper.speed.steps += 1
            else:
                jax.block_until_ready(state)
                with keeper.speed.paused():
                    programs[late] = make_step(stage.task, stage.spec, mesh, shardings, late)
                    state, scalars = programs[late](state, keeper.frozen, rows)
                    jax.block_until_ready(_merge(_merge(keeper.window, scalars), scalars))  # Compiles both.
            if stage.profile and step - start == PROFILED_STEPS[-1]:
                jax.block_until_ready(state)
                with keeper.speed.paused():
                    tracing.close()
            if step == start + 1:  # The wait for the first batch is the readers' start-up.
                keeper.speed = Speedometer()
            keeper.after_step(step, state, scalars, waited)
            if step % poll == 0 and _agreed_stop(signals):
                keeper.save(state)
                break
    return state


@contextlib.contextmanager
def _traced(folder: epath.Path) -> Iterator[None]:
    """A profiler trace. JAX is not relied on to write to a bucket."""
    if not files.is_remote(folder):
        with jax.profiler.trace(str(folder)):
            yield
        return
    with tempfile.TemporaryDirectory() as local:
        with jax.profiler.trace(local):
            yield
        for file in filter(Path.is_file, Path(local).rglob("*")):
            (folder / file.relative_to(local).as_posix()).write_bytes(file.read_bytes())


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


def _agreed_stop(signals: list[int]) -> int:
    """The signal that any host has had, or 0. All hosts must ask at the same step."""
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
    """Logs, validates, previews and saves when each is due. In between it never waits for a device."""

    def __init__(self, stage: Stage, frozen: Any, state: TrainState, cleanup: contextlib.ExitStack) -> None:
        self.stage, self.frozen, start = stage, frozen, int(state.step)
        self.window: dict[str, metrics.Average] = {}
        self.speed, self.waited, self.skipped, self.due = Speedometer(), 0.0, int(state.skipped), False
        self.best_loss = _validation_loss(stage.folder / "best")
        self.latest, self.best = (
            cleanup.enter_context(contextlib.closing(checkpoints.Writer(stage.folder / name, keep)))
            for name, keep in (("checkpoints", 2), ("best", 1))
        )
        self.book = None
        if parallel.is_lead():
            self.book = Logbook(stage.folder, stage.title, start, stage.spec.optimizer.steps)
            cleanup.callback(self.book.close)
        rows = stage.batch_size // stage.spec.accumulate
        self.validate = make_validation(
            stage.task, stage.mesh, lambda: pipeline.validation_batches(stage.validation, rows)
        )
        # A kill may have let the latest checkpoint finish, but not the best one of the same step.
        self._keep_if_best(state, _validation_loss(stage.folder / "checkpoints"))

    def after_step(self, step: int, state: TrainState, scalars: Outputs, waited: float) -> None:
        stage, last = self.stage, step == self.stage.spec.optimizer.steps
        self.window, self.waited = _merge(self.window, scalars), self.waited + waited
        if self.book:
            self.book.advance()
        checkpoint_step = step % stage.checkpoint_every == 0 or last
        if not checkpoint_step and step % stage.log_every:
            return
        window = jax.device_get(self.window)
        speed = self.speed.take(stage.batch_size)
        with self.speed.paused():
            with np.errstate(invalid="ignore"):
                values = {name: float(mean.compute()) for name, mean in window.items()}
            values |= {"skipped_steps": self._check_finite(step, state), "data_wait_seconds": self.waited}
            self.window, self.waited = {}, 0.0
            self.latest.check()
            # Amid skipped steps the weights are suspect, so they must not push out a good checkpoint.
            self.due |= checkpoint_step
            saving = last or (self.due and not int(state.streak))
            if saving and stage.validation.count:
                values["validation_loss"] = self.validate(state.ema, self.frozen)
            if self.book:  # Before the checkpoint, so that a kill between the two leaves no step unlogged.
                self.book.record(step, values | speed)
            if saving:
                self.due = False
                self._checkpoint(state, values.get("validation_loss", math.inf), last)

    def save(self, state: TrainState, **notes: float) -> None:
        if int(state.step):
            self.latest.save(int(state.step), state_files.flatten(state), **notes)

    def _checkpoint(self, state: TrainState, validation_loss: float, last: bool) -> None:
        self.best.wait()
        self._keep_if_best(state, validation_loss)
        if last:  # No later start would make up for it.
            self.best.wait()
        self.save(state, **({"validation_loss": validation_loss} if math.isfinite(validation_loss) else {}))
        if self.stage.preview:
            weights = parallel.fetch(state.ema)
            if parallel.is_lead():
                self.stage.preview(weights, int(state.step))

    def _keep_if_best(self, state: TrainState, validation_loss: float) -> None:
        if validation_loss < self.best_loss:
            self.best_loss = validation_loss
            ema = {checkpoints.EMA + name: weight for name, weight in state.ema.items()}
            self.best.save(int(state.step), ema, validation_loss=validation_loss)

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


def _validation_loss(folder: epath.Path) -> float:
    """Of the folder's newest checkpoint. One that has none, or cannot be read, is beaten by any."""
    found = checkpoints.steps(folder)
    try:
        return float(checkpoints.notes(folder, found[-1])["validation_loss"]) if found else math.inf
    except (OSError, ValueError, KeyError):
        return math.inf
