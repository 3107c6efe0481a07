"""The default method's loss, times and calibration, with weights that are set and not trained."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tiny import picture, tiny_config, write_pairs

from bbdm_jax import Translator
from bbdm_jax.bridge.schedule import grid
from bbdm_jax.data.statistics import of_pixels
from bbdm_jax.methods.method import Randomness
from bbdm_jax.networks.params import initial
from bbdm_jax.run import checkpoints
from bbdm_jax.training import stages
from bbdm_jax.workflows.calibrate import calibrate
from bbdm_jax.workflows.setup import resolve

RESIDUAL = {"bridge.start": "estimate", "bridge.finish": "noisy", "data.calibration": 0.1, "sample.steps": 2}


@pytest.fixture
def setup(tmp_path):
    """Every target is mid-grey, give or take 20."""
    rng = np.random.default_rng(0)
    data = write_pairs(
        tmp_path / "data", change=lambda source: rng.integers(108, 148, source.shape, np.uint8)
    )
    setup = resolve(tiny_config(data, RESIDUAL), tmp_path / "run")
    setup.run.create({"statistics": of_pixels(setup.examples)}, "--workdir")
    return setup


def test_training_visits_the_times_that_sampling_does(setup):
    method, steps = setup.run.method, 8
    time = np.append([0, 0.29], 0.3 + 0.7 * np.arange(steps) / steps).astype(np.float32)
    index = method.training_index(time)
    np.testing.assert_allclose(index, [999, 999, *grid(1000, steps, "quadratic")], atol=1)


def test_pixels_without_data_teach_neither_network(setup):
    stage, source = stages.unet_stage(setup.run, None, None), picture(0)[None] / np.float32(255)
    draw = Randomness(jax.random.split(jax.random.key(0), 1), np.full(1, 0.5))

    @jax.jit
    def steepest(target):
        def loss(weights):
            batch = {"source": source, "target": target}
            return stage.task.loss(weights, stage.frozen, batch, draw, False)[0].sum()

        gradients = jax.grad(loss)(stage.initial())
        return [jnp.abs(gradients[f"{network}.conv_out.bias"]).max() for network in ("estimator", "drawer")]

    assert min(steepest(source)) > 1e-3 and max(steepest(np.nan * source)) == 0


def test_each_checkpoint_is_calibrated_on_its_own_errors(setup):
    """The estimate is a constant: the targets' middle for the best weights, and 64 more for the latest."""
    run, half_widths = setup.run, {}
    for folder, offset in (("best", 0.0), ("checkpoints", 0.5)):
        weights = initial(run.method.networks, 0) | {"estimator.conv_out.bias": np.repeat([offset, 0, -1], 3)}
        writer = checkpoints.Writer(run.path / folder, 1)
        writer.save(1, {f"ema.{name}": jnp.asarray(w, jnp.float32) for name, w in weights.items()})
        writer.close()
    calibrate(setup, Translator(run, {}, run.codec_weights()))
    for checkpoint in ("best", "latest"):
        translator = Translator.load(run.path, checkpoint)
        half_widths[checkpoint] = np.mean(
            translator.estimate(picture(0)) - translator.interval(picture(0))[0]
        )
    assert half_widths == pytest.approx({"best": 18, "latest": 64 + 16}, abs=3)
