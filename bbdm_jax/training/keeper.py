"""What happens between steps: logging, validation, checkpoints and previews. None may cost a checkpoint."""

import collections
import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from clu import metrics

from bbdm_jax.data import pipeline
from bbdm_jax.errors import UserError, log
from bbdm_jax.run import checkpoints
from bbdm_jax.system import parallel
from bbdm_jax.training import state_files
from bbdm_jax.training.logbook import Logbook, Speedometer
from bbdm_jax.training.stage import Stage
from bbdm_jax.training.step import Outputs, TrainState
from bbdm_jax.training.validation import HeldOut, Validation


class Standing(NamedTuple):
    """The validation losses of the best and of the newest checkpoint: infinite where there is none."""

    best: float
    newest: float
    validation_failed: bool

    @classmethod
    def of(cls, stage: Stage) -> "Standing":
        """As the lead host reads it, since all must agree on whether to save."""
        with parallel.failing_together():
            best, newest = (checkpoints.newest_notes(stage.folder / name) for name in ("best", "checkpoints"))
        losses = [notes.get("validation_loss", math.inf) for notes in (best, newest)]
        return cls(*parallel.gather_objects([*losses, newest.get("validation_failed", False)])[0])

    @property
    def unsettled(self) -> bool:
        """Whether the newest checkpoint may be the best, and a failure or a kill kept it from becoming so."""
        return self.validation_failed or self.newest < self.best


@jax.jit
def merge(window: dict[str, metrics.Average], scalars: Outputs) -> dict[str, metrics.Average]:
    """The means with one more step in them, unless it was skipped."""
    finite = jax.numpy.isfinite(scalars["loss"] + scalars["gradient_norm"])[None]
    step = {name: metrics.Average.from_model_output(v[None], mask=finite) for name, v in scalars.items()}
    return {name: window[name].merge(new) if name in window else new for name, new in step.items()}


class Keeper:
    """Does each when it is due. In between it never waits for a device."""

    def __init__(
        self, stage: Stage, frozen: Any, state: TrainState, standing: Standing, cleanup: contextlib.ExitStack
    ) -> None:
        self.stage, self.frozen, start = stage, frozen, int(state.step)
        self.window: dict[str, metrics.Average] = {}
        self.speed, self.waited, self.skipped, self.due = Speedometer(), 0.0, int(state.skipped), False
        self.best_loss, self.book, self.failed = standing.best, None, set[str]()
        # All are read, so that a bad file is named before any step is taken.
        last = collections.deque(self._held_out(), maxlen=1)
        self.latest, self.best = (
            cleanup.enter_context(contextlib.closing(checkpoints.Writer(stage.folder / name, keep)))
            for name, keep in (("checkpoints", 2), ("best", 1))
        )
        with parallel.failing_together():
            if parallel.is_lead():
                self.book = Logbook(stage.folder, stage.title, start, stage.settings.train.steps)
                cleanup.callback(self._dispensable("Logging")(self.book.close))
        self.validate = Validation(stage.task, stage.mesh, self._held_out)
        if last and start < stage.settings.train.steps:
            self.validate.compile_on(cleanup.enter_context(ThreadPoolExecutor(1)), state.ema, frozen, *last)
        retry = standing.validation_failed and stage.validation.count
        self._keep_if_best(state, self.validate(state.ema, frozen) if retry else standing.newest)

    def after_step(self, step: int, state: TrainState, scalars: Outputs, waited: float) -> None:
        stage, last = self.stage, step == self.stage.settings.train.steps
        self.window, self.waited = merge(self.window, scalars), self.waited + waited
        if self.book:
            with self._dispensable("Logging"):
                self.book.advance()
        checkpoint_step = step % stage.settings.train.checkpoint_every == 0 or last
        if not checkpoint_step and step % stage.settings.train.log_every:
            return
        window = jax.device_get(self.window)
        speed = self.speed.take(stage.settings.train.batch_size)
        with self.speed.paused():
            with np.errstate(invalid="ignore"):
                values = {name: float(mean.compute()) for name, mean in window.items()}
            values |= {"skipped_steps": self._check_finite(step, state), "data_wait_seconds": self.waited}
            self.window, self.waited = {}, 0.0
            self.latest.check()
            # Amid skipped steps the weights are suspect, so they must not push out a good checkpoint.
            self.due |= checkpoint_step
            if last or (self.due and not int(state.streak)):
                self.due = False
                self._checkpoint(state, values | speed)
            else:
                self._record(step, values | speed)

    def save(self, state: TrainState, **notes: float) -> None:
        if int(state.step):
            self.latest.save(int(state.step), state_files.flatten(state), **notes)

    def save_and_fail(self, state: TrainState, error: Exception, **notes: float) -> NoReturn:
        self.save(state, **notes)
        self.latest.wait()
        if isinstance(error, UserError) and int(state.step):
            saved = f"Training is saved at step {int(state.step)}, and the same command then carries on."
            raise UserError(f"{error} {saved}") from error
        raise error

    def _checkpoint(self, state: TrainState, values: dict[str, float]) -> None:
        """The step is logged before it is saved, so that a kill between the two leaves no step unlogged."""
        step = int(state.step)
        try:
            with parallel.failing_together():
                self.best.wait()
            loss = self.validate(state.ema, self.frozen) if self.stage.validation.count else None
        except Exception as error:
            self._record(step, values)
            self.save_and_fail(state, error, validation_failed=True)
        self._record(step, values if loss is None else values | {"validation_loss": loss})
        if loss is None or not math.isfinite(loss):
            self.save(state)
        else:
            self.save(state, validation_loss=loss)
            self._keep_if_best(state, loss)
        if self.stage.preview:
            weights = parallel.fetch(state.ema)
            if parallel.is_lead():
                with self._dispensable("Drawing a preview"):
                    self.stage.preview(weights, step)

    def _keep_if_best(self, state: TrainState, validation_loss: float) -> None:
        if validation_loss < self.best_loss:
            self.best_loss = validation_loss
            ema = {checkpoints.EMA + name: weight for name, weight in state.ema.items()}
            self.best.save(int(state.step), ema, validation_loss=validation_loss)

    def _record(self, step: int, values: dict[str, float]) -> None:
        if self.book:
            with self._dispensable("Logging"):
                self.book.record(step, values)

    @contextlib.contextmanager
    def _dispensable(self, work: str) -> Iterator[None]:
        """Work that training can do without. Its first failure is a warning."""
        try:
            yield
        except Exception as error:
            if work not in self.failed:
                self.failed.add(work)
                reason = str(error).split("\n")[0].rstrip(".") or repr(error)
                log.warning(
                    f"{work} failed in {self.stage.folder} ({reason}). Training goes on, and tries again."
                )

    def _held_out(self) -> Iterator[HeldOut]:
        """The hosts agree on each batch, or one's bad file would leave the others waiting in a collective."""
        batches = pipeline.validation_batches(self.stage.validation, self.stage.rows)
        while True:
            with parallel.failing_together():
                batch = next(batches, None)
            if batch is None:
                return
            yield batch

    def _check_finite(self, step: int, state: TrainState) -> int:
        skipped, streak = int(state.skipped), int(state.streak)
        if streak >= min(self.stage.settings.train.max_bad_steps, self.stage.settings.train.steps):
            raise UserError(
                f"The loss or gradient was not finite for {streak} steps in a row, up to step {step}. "
                "The checkpoints hold the last good weights. Lower the learning rate or set "
                "--config.precision=float32, then run the command again."
            )
        if skipped > self.skipped:
            log.warning(f"{skipped} step(s) so far were skipped because the loss or gradient was not finite.")
            self.skipped = skipped
        return skipped
