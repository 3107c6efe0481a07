"""The losses of a bridge model and of its distilled student."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bbdm_jax.bridge import objectives
from bbdm_jax.bridge.consistency import consistency_target
from bbdm_jax.bridge.gaussians import marginal
from bbdm_jax.bridge.schedule import noisy_start
from bbdm_jax.model import CodecWeights, Encoded, Model, standardise
from bbdm_jax.networks.params import Params
from bbdm_jax.training.perceptual import perceptual_loss
from bbdm_jax.training.step import Batch, Draw, Outputs, Task


class Frozen(NamedTuple):
    """Weights that training reads and never changes. Those that it does not need are empty."""

    codec: CodecWeights
    lpips: Any
    teacher: Params


@dataclass(frozen=True)
class LossSpec:
    """`perceptual` weighs LPIPS between the predicted target and what it should be."""

    distance: str = "l1"
    perceptual: float = 0.0
    stratified: bool = False


class _Point(NamedTuple):
    """One point on each example's bridge."""

    encoded: Encoded
    target: Array
    time_index: Array
    m: Array
    noise: Array
    x: Array


def _point(
    model: Model, spec: LossSpec, codec: CodecWeights, batch: Batch, draw: Draw, indices: int
) -> _Point:
    if "source_image" in batch:  # Sources that are new at every step have no cached latents.
        batch = batch | model.source_arrays(codec.vqgan, batch["source_image"])
    encoded = model.encoded(codec.statistics, batch)
    target = standardise(codec.statistics, "target", batch["target"])

    def randomness(key: Array) -> tuple[Array, Array]:
        time_key, noise_key = jax.random.split(key)
        return jax.random.uniform(time_key), jax.random.normal(noise_key, target.shape[1:])

    uniform, noise = jax.vmap(randomness)(draw.keys)
    index = jnp.minimum(((draw.quantiles if spec.stratified else uniform) * indices).astype(int), indices - 1)
    m = model.position(index)
    x = marginal(target, encoded.source, m, model.bridge.variance).draw(noise)
    return _Point(encoded, target, index, m, noise, x)


def _total(
    spec: LossSpec, frozen: Frozen, draw: Draw, loss: Array, predicted: Array, wanted: Array
) -> tuple[Array, Outputs]:
    if not spec.perceptual:
        return loss, {"loss": loss}
    perceptual = perceptual_loss(frozen.lpips, predicted, wanted, draw.keys)
    loss = loss + spec.perceptual * perceptual
    return loss, {"loss": loss, "perceptual": perceptual}


def bridge_task(model: Model, spec: LossSpec) -> Task:
    """The paper's Algorithm 1: draw a point on the bridge, and regress the objective there."""
    bridge = model.bridge

    def loss(params: Params, frozen: Frozen, batch: Batch, draw: Draw, late: bool) -> tuple[Array, Outputs]:
        encoded, target, index, m, noise, x = _point(model, spec, frozen.codec, batch, draw, bridge.steps)
        prediction = model.predict(params, x, index, encoded)
        wanted = objectives.objective(bridge, x, target, encoded.source, noise, m)
        predicted = objectives.predicted_target(bridge, prediction, x, encoded.source, m)
        error = objectives.distance(spec.distance, prediction, wanted)
        return _total(spec, frozen, draw, error, predicted, target)

    return Task(loss, dtype=model.codec.dtype)


def consistency_task(model: Model, spec: LossSpec, intervals: int) -> Task:
    """Teach the student to give one answer all along a noiseless walk.

    The walk follows the teacher. Without one it heads for the true target, which is right on average.
    """
    bridge = model.bridge

    def loss(params: Params, frozen: Frozen, batch: Batch, draw: Draw, late: bool) -> tuple[Array, Outputs]:
        encoded, target, index, m, _, x = _point(
            model, spec, frozen.codec, batch, draw, noisy_start(bridge) + 1
        )
        guide = model.denoise(frozen.teacher, x, index, encoded) if frozen.teacher else target

        def student(x: Array, index: Array) -> Array:
            return model.denoise(jax.lax.stop_gradient(params), x, index, encoded)

        wanted = consistency_target(bridge, student, x, index, guide, encoded.source, intervals)
        prediction = model.predict(params, x, index, encoded)
        predicted = objectives.predicted_target(bridge, prediction, x, encoded.source, m)
        return _total(
            spec, frozen, draw, objectives.distance(spec.distance, predicted, wanted), predicted, wanted
        )

    return Task(loss, dtype=model.codec.dtype)
