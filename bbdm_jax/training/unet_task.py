"""The U-Net's loss, under any process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bbdm_jax.bridge import objectives
from bbdm_jax.config.schema import Settings
from bbdm_jax.model import CodecWeights, Model, standardise
from bbdm_jax.networks.lpips import perceptual_loss
from bbdm_jax.networks.params import Params
from bbdm_jax.processes.process import Networks
from bbdm_jax.training.step import Batch, Draw, Outputs, Task


class Frozen(NamedTuple):
    """Weights that training reads and never changes. Those that it does not need are empty."""

    codec: CodecWeights
    lpips: Any
    teacher: Params


def unet_task(settings: Settings, model: Model) -> Task:
    weight = model.process.perceptual

    def loss(params: Params, frozen: Frozen, batch: Batch, draw: Draw, late: bool) -> tuple[Array, Outputs]:
        if "source_image" in batch:  # Sources that are new at every step have no cached latents.
            batch = batch | model.source_arrays(frozen.codec.vqgan, batch["source_image"])
        encoded = model.encoded(frozen.codec.statistics, batch)
        missing = jnp.isnan(batch["target"])
        target = standardise(frozen.codec.statistics, "target", jnp.where(missing, -1, batch["target"]))

        def randomness(key: Array) -> tuple[Array, Array]:
            time_key, noise_key = jax.random.split(key)
            return jax.random.uniform(time_key), jax.random.normal(noise_key, target.shape[1:])

        uniform, noise = jax.vmap(randomness)(draw.keys)
        networks = Networks(
            model.network(params, encoded),
            model.network(jax.lax.stop_gradient(params), encoded),
            model.network(frozen.teacher, encoded) if frozen.teacher else None,
        )
        time = draw.quantiles if settings.train.stratified else uniform
        lesson = model.process.lesson(networks, target, encoded.source, time, noise)
        error = objectives.distance(
            model.process.loss, jnp.where(missing, lesson.wanted, lesson.answer), lesson.wanted
        )
        if not weight:
            return error, {"loss": error}
        perceptual = perceptual_loss(
            frozen.lpips, jnp.where(missing, lesson.goal, lesson.predicted), lesson.goal, draw.keys
        )
        total = error + weight * perceptual
        return total, {"loss": total, "perceptual": perceptual}

    return Task(loss, dtype=model.codec.dtype)
