"""Which pairs get the recipe for restoration, and what that recipe does."""

import jax
import numpy as np
import pytest
import scans
from scipy import ndimage

from bbdm_jax import UserError
from bbdm_jax.config.schema import Settings
from bbdm_jax.data import statistics
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.methods.heads import Heads
from bbdm_jax.networks.params import initial
from bbdm_jax.workflows.setup import resolve

SOURCES = {
    "noisy": lambda x, rng: x + rng.normal(0, 200, x.shape),
    "blurred": lambda x, rng: 3 * ndimage.gaussian_filter(x, 0.7) + 50,
    "another contrast": lambda x, rng: np.abs(x - 500),
    "unrelated": lambda x, rng: rng.normal(0, 200, x.shape),
}


def planned(folder, kind, keys=None, held_out=80):
    rng = np.random.default_rng(0)
    for k, split in enumerate(["train"] * 4 + ["val"]):
        field = ndimage.gaussian_filter(rng.normal(size=(80 if k < 4 else held_out, 80)), 4)
        target = 600 + 200 * field / field.std() + rng.normal(0, 20, field.shape)
        for side, values in (("source", SOURCES[kind](target, rng)), ("target", target)):
            np.save(scans.placed(folder / split / side / f"{'abcde'[k]}.npy"), np.float32(values))
    return resolve(Settings().changed({"data.path": folder} | (keys or {})), folder / "run")


@pytest.mark.parametrize(
    ("kind", "keys", "held_out", "expected"),
    [
        ("noisy", {}, 80, ("linear", "crop", "32", 1)),
        ("blurred", {}, 80, ("linear", "crop", "32", 1)),
        ("another contrast", {}, 80, ("none", "resize", "80", 2)),
        ("unrelated", {}, 80, ("none", "resize", "80", 2)),
        ("another contrast", {}, 120, ("none", "crop", "64", 2)),
        ("noisy", {"model.skip": "none"}, 80, ("none", "resize", "80", 2)),
        ("noisy", {"process": "regression"}, 80, ("none", "resize", "80", 2)),
        ("noisy", {"data.size": 40}, 80, ("linear", "resize", "40", 1)),
    ],
)
def test_the_plan_follows_the_pairs(kind, keys, held_out, expected, tmp_path):
    settings = planned(tmp_path, kind, keys, held_out).run.settings
    assert (settings.model.skip, settings.data.fit, settings.data.size, settings.model.patch) == expected


@pytest.mark.parametrize(
    ("keys", "axis"),
    [
        ({}, 2),
        ({"data.flip_estimate": False}, None),
        ({"data.flip": False}, None),
        ({"process": "regression"}, None),
    ],
)
def test_an_estimator_averages_over_the_flip_unless_told_not_to(keys, axis, tmp_path):
    assert planned(tmp_path, "unrelated", keys).run.flip_axis == axis


def test_a_method_without_an_estimator_refuses_the_skip(tmp_path):
    with pytest.raises(UserError, match="needs the estimator"):
        planned(tmp_path, "noisy", {"model.skip": "linear", "bridge.start": "source"})


def test_before_any_step_the_estimate_is_the_linear_fit_and_its_scale_is_of_that_error(tmp_path):
    setup = planned(tmp_path, "blurred", {"model.width": 8, "model.multipliers": (1,)})
    method, found = setup.run.method, statistics.of_pixels(setup.examples, skip=True)
    batch = setup.examples.stacked(range(4))
    estimate = jax.jit(method.encode)(initial(method.networks, 0), CodecWeights({}, found), batch["source"])
    error = np.abs(estimate.median - batch["target"]).mean()
    assert error < 0.1 * batch["target"].std() and error == pytest.approx(found["skip_error"][0], 0.2)
    assert 0.2 * error < estimate.scale.mean() < 2 * error


def test_the_losses_gradient_does_not_depend_on_the_unit():
    outputs, target = np.random.default_rng(0).normal(size=(2, 1, 4, 4, 5)).astype(np.float32)

    def gradient(unit):
        def loss(outputs):
            heads = Heads.of(outputs, 1).added_to(0.5, unit)
            return heads.loss(
                0.5 + unit * target[..., :1], np.float32([9]), np.zeros((1, 4, 4, 1), bool)
            ).sum()

        return jax.grad(loss)(outputs * np.float32([1, 1, 0, 1, 1]))

    np.testing.assert_allclose(gradient(0.05), gradient(1.0), atol=1e-5)
