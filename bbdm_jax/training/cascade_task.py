"""The loss of a bridge from an estimate. Both networks learn from each batch, and neither sways the other."""

import math

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from bbdm_jax.bridge.energy import energy_score
from bbdm_jax.bridge.objectives import distance
from bbdm_jax.config.schema import Settings
from bbdm_jax.model import Model
from bbdm_jax.networks.lpips import perceptual_loss
from bbdm_jax.networks.params import Params
from bbdm_jax.processes.cascade import FLAT_SCALE, Guess, Reading
from bbdm_jax.processes.process import Images
from bbdm_jax.training.step import Batch, Draw, Outputs, Task
from bbdm_jax.training.unet_task import Frozen

SIDE_WEIGHT = 0.1
"""Of the scale and the background. At much less, the scale blurs across the edges of noisy regions."""


def reading_loss(
    reading: Reading, target: Images, background: Float[Array, " c"], missing: Bool[Array, "n h w c"]
) -> Float[Array, " n"]:
    """Least at the median, a scale of sqrt(pi / 2) times its mean error, and the background's true odds."""
    error = jnp.abs(reading.value - target)
    misfit = math.sqrt(math.pi / 2) * jax.lax.stop_gradient(error) / reading.scale + jnp.log(reading.scale)
    surprise = optax.sigmoid_binary_cross_entropy(reading.flat, jnp.abs(target - background) < FLAT_SCALE)
    return jnp.where(missing, 0, error + SIDE_WEIGHT * (misfit + surprise)).mean((1, 2, 3))


def cascade_task(settings: Settings, model: Model) -> Task:
    process, perceptual = model.cascade, model.process.perceptual

    def loss(params: Params, frozen: Frozen, batch: Batch, draw: Draw, late: bool) -> tuple[Array, Outputs]:
        source, target, statistics = batch["source"], batch["target"], frozen.codec.statistics
        reading, background = model.read(params, statistics, source), statistics["target_background"]
        guess: Guess = jax.lax.stop_gradient(reading.guess(background))
        target = jnp.where(missing := jnp.isnan(target), guess.value, target)

        def randomness(key: Array) -> tuple[Array, Array]:
            time_key, noise_key = jax.random.split(key)
            return jax.random.uniform(time_key), jax.random.normal(noise_key, (3, *target.shape[1:]))

        uniform, noise = jax.vmap(randomness, out_axes=(0, 1))(draw.keys)
        progress = process.progress(draw.quantiles if settings.train.stratified else uniform)
        index, x = process.state(guess.residual(target), progress, noise[0])
        draws = guess.plus(model.draw(params, statistics, index, x, source, guess, noise[1:]))
        draws = jnp.where(missing, target, draws)
        finishing = process.cleaning(index)
        outputs = {
            "estimate_error": distance("l1", guess.value, target),
            "energy": energy_score(draws, target, 1 - finishing),
        }
        drawing = outputs["energy"]
        if perceptual:
            outputs["perceptual"] = perceptual_loss(frozen.lpips, draws[0], target, draw.keys)
            drawing += perceptual * finishing * outputs["perceptual"]
        outputs["loss"] = outputs["estimate_error"] + drawing
        return reading_loss(reading, target, background, missing) + drawing, outputs

    return Task(loss, dtype=model.codec.dtype)
