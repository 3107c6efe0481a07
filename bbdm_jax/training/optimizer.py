"""Adam or Muon, their learning-rate schedules, and the weight EMA, as one optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from bbdm_jax.config.schema import EmaSettings, PlateauSettings, Settings
from bbdm_jax.networks.params import Params
from bbdm_jax.training.muon import muon


class EmaState(NamedTuple):
    steps: Array
    weights: Params


def ema_decay(spec: EmaSettings, steps: Array) -> Array:
    """The weight of the old average in the EMA update of step number `steps`."""
    k = (steps - spec.start) // spec.interval
    decay = jnp.minimum(spec.decay, (1 + k) / (10 + k)) if spec.warmup else spec.decay
    return jnp.where(steps <= spec.start, 0.0, jnp.where(steps % spec.interval == 0, decay, 1.0))


def weight_ema(spec: EmaSettings) -> optax.GradientTransformation:
    """Track the weights that the updates lead to, and pass the updates on. It must come last in a chain.

    Up to step `start` the average is a copy. After it, at every `interval`-th step, e <- d e + (1 - d) w.
    With `warmup`, d = min(decay, (1 + k) / (10 + k)) at the k-th such step.
    """

    def init(params: Any) -> EmaState:
        return EmaState(jnp.zeros((), jnp.int32), jax.tree.map(jnp.copy, params))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, EmaState]:
        steps = state.steps + 1
        decay = ema_decay(spec, steps)
        weights = optax.incremental_update(optax.apply_updates(params, updates), state.weights, 1 - decay)
        return updates, EmaState(steps, weights)

    return optax.GradientTransformation(init, update)


def inverse_steps(settings: Settings) -> np.float32:
    """1 / `train.steps`. It is passed as `per_step`, so one compiled step serves any run length."""
    return 1 / np.float32(settings.train.steps)


def _schedule(settings: Settings, per_step: Array | None) -> optax.Schedule:
    """Linear warm-up; then, for `decay`, constant until half-way and linearly down to zero."""
    spec, inverse = settings.optimizer, inverse_steps(settings) if per_step is None else per_step

    def rate(count: Any) -> Array:
        factor = jnp.minimum(1.0, (count + 1) / max(spec.warmup, 1))
        if spec.schedule == "decay":
            factor *= jnp.clip(2 * (1 - count * inverse), 0.0, 1.0)
        return spec.learning_rate * factor

    return rate


def _reduce_on_plateau(spec: PlateauSettings, learning_rate: float) -> optax.GradientTransformationExtraArgs:
    reduce = optax.contrib.reduce_on_plateau(
        factor=spec.factor,
        patience=min(spec.patience + 1, 2**31 - 1),  # optax fires at the count, PyTorch beyond it.
        rtol=spec.threshold,
        atol=0.0 if spec.threshold else 1e-30,  # optax requires a non-zero rtol or atol.
        cooldown=spec.cooldown,
        min_scale=min(spec.floor / learning_rate, 1.0),
    )

    def update(updates: Any, state: Any, params: Any = None, **loss: Any) -> tuple[Any, Any]:
        # A resumed run may have counted past a limit that is now lower, and optax tests for equality.
        state = state._replace(
            plateau_count=jnp.minimum(state.plateau_count, spec.patience),
            cooldown_count=jnp.minimum(state.cooldown_count, spec.cooldown),
        )
        return reduce.update(updates, state, params, **loss)

    return optax.GradientTransformationExtraArgs(reduce.init, update)


def build(
    settings: Settings, per_step: Array | None = None, platform: str = "cpu"
) -> optax.GradientTransformationExtraArgs:
    """Its `update` takes the loss as `value`. Its state is a dictionary with `ema`, and maybe `plateau`."""
    spec, rate = settings.optimizer, _schedule(settings, per_step)
    if spec.name == "muon":
        rule = muon(spec, rate, platform)
    else:
        rule = optax.adamw(rate, spec.beta1, spec.beta2, weight_decay=spec.weight_decay)
    parts: list[tuple[str, Any]] = [("rule", rule)]
    if spec.schedule == "plateau":
        parts.append(("plateau", _reduce_on_plateau(settings.plateau, spec.learning_rate)))
    return optax.named_chain(*parts, ("ema", weight_ema(settings.ema)))


def learning_rate(settings: Settings, state: Any, per_step: Array | None = None) -> Array:
    """The rate of the next update."""
    rate = jnp.asarray(_schedule(settings, per_step)(state["ema"].steps))
    return rate * state["plateau"].scale if "plateau" in state else rate
