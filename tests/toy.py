"""A stage that takes the real loop and compiles in a moment."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from etils import epath

from bbdm_jax.config.schema import EmaSettings, OptimizerSettings, Settings, TrainSettings
from bbdm_jax.data.pipeline import Source
from bbdm_jax.run import checkpoints
from bbdm_jax.training.stage import Stage
from bbdm_jax.training.step import Task

BATCH = 8


def toy(folder, steps, on_step=lambda step: 1.0, log_every=1, **changes):
    """A regression on 4,096 weights. `on_step` is called as a step's data are read, and scales them."""

    def loss(params, frozen, batch, draw, late):
        losses = jnp.square(batch["x"] - params["w"]).mean(1)
        return losses, {"loss": losses}

    def load(i, rng):
        if rng is None:
            return {"x": np.ones(4096, np.float32)}
        _, slot = rng.bit_generator.seed_seq.entropy
        return {"x": (1 + rng.standard_normal(4096, np.float32)) * np.float32(on_step(slot // BATCH + 1))}

    settings = Settings(
        train=TrainSettings(
            steps, batch_size=BATCH, log_every=log_every, checkpoint_every=4, max_bad_steps=6
        ),
        optimizer=OptimizerSettings("adam", 0.02, warmup=0, schedule="constant"),
        ema=EmaSettings(0.5, warmup=False),
    )
    stage = Stage(
        title="Toy",
        folder=epath.Path(folder),
        task=Task(loss),
        settings=settings,
        initial=lambda: {"w": np.zeros(4096, np.float32)},
        frozen={},
        train=Source(16, load),
        validation=Source(3, load),
    )
    return dataclasses.replace(stage, **changes)


def saved(folder, name="checkpoints"):
    return checkpoints.steps(epath.Path(folder) / name)
