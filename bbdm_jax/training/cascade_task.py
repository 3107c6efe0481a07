"""The loss of a bridge from an estimate. Both networks learn from each batch, and neither sways the other."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bbdm_jax.bridge.energy import energy_score
from bbdm_jax.config.schema import Settings
from bbdm_jax.model import Model
from bbdm_jax.networks.lpips import perceptual_loss
from bbdm_jax.networks.params import Params
from bbdm_jax.processes.cascade import Guess
from bbdm_jax.training.step import Batch, Draw, Outputs, Task
from bbdm_jax.training.unet_task import Frozen

SCALE_WEIGHT = 0.01
"""Small, so that the value is learnt as if it were alone."""
OVERSHOOT_WEIGHT = 0.05


def perceptual_share(progress: Float[Array, " n"]) -> Float[Array, " n"]:
    """LPIPS pulls every draw to one picture, so it has no say at the start, where the variety is made."""
    return jnp.minimum(1.5 * progress, 1)


def cascade_task(settings: Settings, model: Model, perceptual: float) -> Task:
    process = model.cascade

    def loss(params: Params, frozen: Frozen, batch: Batch, draw: Draw, late: bool) -> tuple[Array, Outputs]:
        source, target = batch["source"], batch["target"]
        guess = model.guess(params, source)
        error = jnp.abs(_saturated(guess.value, target) - target)
        # Least where the scale is sqrt(pi / 2) times the mean error.
        misfit = math.sqrt(math.pi / 2) * jax.lax.stop_gradient(error) / guess.scale + jnp.log(guess.scale)

        def randomness(key: Array) -> tuple[Array, Array]:
            time_key, noise_key = jax.random.split(key)
            return jax.random.uniform(time_key), jax.random.normal(noise_key, (3, *target.shape[1:]))

        uniform, noise = jax.vmap(randomness, out_axes=(0, 1))(draw.keys)
        progress = process.progress(draw.quantiles if settings.train.stratified else uniform)
        fixed: Guess = jax.lax.stop_gradient(guess)
        index, x = process.state(fixed.residual(target), progress, noise[0])
        draws = _saturated(fixed.plus(model.draw(params, x, index, source, fixed, noise[1:])), target)
        outputs = {"estimate_error": error.mean((1, 2, 3)), "energy": energy_score(draws, target)}
        total = outputs["estimate_error"] + outputs["energy"]
        if perceptual:
            outputs["perceptual"] = perceptual_loss(frozen.lpips, draws[0], target, draw.keys)
            total += perceptual * perceptual_share(progress) * outputs["perceptual"]
        return total + SCALE_WEIGHT * misfit.mean((1, 2, 3)), outputs | {"loss": total}

    return Task(loss, dtype=model.codec.dtype)


def _saturated(x: Array, target: Float[Array, "n h w c"]) -> Array:
    """Where the target is at an end of the range, going beyond it costs little, as outputs are clipped.

    So a white or empty background comes out flat.
    """
    beyond = jnp.where(jnp.abs(jnp.abs(target) - 1) < 1e-6, jnp.maximum(x * target - 1, 0) * target, 0)
    return x - (1 - OVERSHOOT_WEIGHT) * beyond
