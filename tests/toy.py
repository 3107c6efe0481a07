"""A stage that takes the real loop and compiles in a moment."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from etils import epath

from bbdm_jax import checkpoints
from bbdm_jax.data.pipeline import Source
from bbdm_jax.training.loop import Stage
from bbdm_jax.training.optimizer import EmaSpec, OptimizerSpec
from bbdm_jax.training.step import StepSpec, Task

BATCH = 8


def toy(folder, steps, on_step=lambda step: 1.0, **changes):
    """A regression on 4,096 weights. `on_step` is called as a step's data are read, and scales them."""

    def loss(params, frozen, batch, draw, late):
        losses = jnp.square(batch["x"] - params["w"]).mean(1)
        return losses, {"loss": losses}

    def load(i, rng):
        if rng is None:
            return {"x": np.ones(4096, np.float32)}
        _, slot = rng.bit_generator.seed_seq.entropy
        return {"x": (1 + rng.standard_normal(4096, np.float32)) * np.float32(on_step(slot // BATCH + 1))}

    optimizer = OptimizerSpec("adam", 0.02, 0.9, 0.99, 0.0, 0, "constant", steps, ema=EmaSpec(0.5))
    stage = Stage(
        title="Toy",
        folder=epath.Path(folder),
        task=Task(loss),
        spec=StepSpec(optimizer),
        initial=lambda: {"w": np.zeros(4096, np.float32)},
        frozen={},
        train=Source(16, load),
        validation=Source(3, load),
        batch_size=BATCH,
        log_every=1,
        checkpoint_every=4,
        max_bad_steps=6,
    )
    return dataclasses.replace(stage, **changes)


def saved(folder, name="checkpoints"):
    return checkpoints.steps(epath.Path(folder) / name)
