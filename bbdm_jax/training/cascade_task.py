"""The loss of a bridge from an estimate. Both networks learn from each batch, and neither sways the other."""

import functools
import math
from collections.abc import Callable
from typing import Any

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


def _on_some_rows(
    function: Callable[..., Outputs], every: int, total: int, draw: Draw, *rows: Any
) -> Outputs:
    """`function(draw, *rows)` on every so many places of a batch of `total`, whichever devices hold them.

    The other rows get zeros, and the chosen ones make up for that, so that means keep their size.
    """
    if every == 1 or draw.places is None:
        return function(draw, *rows)
    count = len(draw.places)
    wanted = -draw.places[0] % every + jnp.arange(0, count, every)
    chosen = jnp.minimum(wanted, count - 1)
    outputs = function(*jax.tree.map(lambda x: x[chosen], (draw, *rows)))
    weights = (jnp.arange(count)[:, None] == wanted) * (total / math.ceil(total / every))
    return {name: (weights * values).sum(1) for name, values in outputs.items()}


def cascade_task(settings: Settings, model: Model) -> Task:
    process, perceptual, train = model.cascade, model.process.perceptual, settings.train

    def drawing(
        params: Params,
        frozen: Frozen,
        draw: Draw,
        source: Images,
        target: Images,
        guess: Guess,
        missing: Array,
    ) -> Outputs:
        """The drawer's losses. `drawing` is their weighted sum."""

        def randomness(key: Array) -> tuple[Array, Array]:
            time_key, noise_key = jax.random.split(key)
            return jax.random.uniform(time_key), jax.random.normal(noise_key, (3, *target.shape[1:]))

        uniform, noise = jax.vmap(randomness, out_axes=(0, 1))(draw.keys)
        progress = process.progress(draw.quantiles if train.stratified else uniform)
        index, x = process.state(guess.residual(target), progress, noise[0])
        draws = guess.plus(model.draw(params, frozen.codec.statistics, index, x, source, guess, noise[1:]))
        draws = jnp.where(missing, target, draws)
        finishing = process.cleaning(index)
        energy = energy_score(draws, target, 1 - finishing)
        if not perceptual:
            return {"energy": energy, "drawing": energy}
        unlike = perceptual_loss(frozen.lpips, draws[0], target, draw.keys)
        return {"energy": energy, "perceptual": unlike, "drawing": energy + perceptual * finishing * unlike}

    def loss(params: Params, frozen: Frozen, batch: Batch, draw: Draw, late: bool) -> tuple[Array, Outputs]:
        source, target, statistics = batch["source"], batch["target"], frozen.codec.statistics
        reading, background = model.read(params, statistics, source), statistics["target_background"]
        guess: Guess = jax.lax.stop_gradient(reading.guess(background))
        target = jnp.where(missing := jnp.isnan(target), guess.value, target)
        of_drawer, every = functools.partial(drawing, params, frozen), max(train.draw_every, 1)
        outputs = _on_some_rows(of_drawer, every, train.batch_size, draw, source, target, guess, missing)
        drawn, error = outputs.pop("drawing"), distance("l1", guess.value, target)
        outputs |= {"estimate_error": error, "loss": error + drawn}
        return reading_loss(reading, target, background, missing) + drawn, outputs

    return Task(loss, dtype=model.codec.dtype)
