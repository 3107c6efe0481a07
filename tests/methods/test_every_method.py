"""The contract of `Method`, on every method. Then that of `Denoiser`, on those with one U-Net."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import linear_network
from tiny import logged, picture, tiny_config, write_pairs

import bbdm_jax
from bbdm_jax.bridge import sampler
from bbdm_jax.config.schema import Settings
from bbdm_jax.methods.choice import NAMES, method_of
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.methods.denoiser import Denoiser, Networks
from bbdm_jax.methods.method import Frozen, Method, Randomness
from bbdm_jax.networks.params import initial
from bbdm_jax.workflows.plan import weightless_run
from bbdm_jax.workflows.setup import resolve

RESIDUAL = {"bridge.start": "estimate", "bridge.finish": "noisy"}
CASES = {name: {"process": name} for name in NAMES} | {
    "residual bridge": RESIDUAL,
    "residual bridge with a clean finish": RESIDUAL | {"bridge.finish": "clean", "data.fit": "resize"},
    "diffusion of noise": {
        "process": "diffusion",
        "diffusion.schedule": "linear",
        "diffusion.objective": "noise",
    },
    "student": {"distill.enabled": True},
    "student of the pairs": {"distill.enabled": True, "distill.teacher": False},
}
METHODS = {name: method_of(Settings().changed(changes), 2, 2) for name, changes in CASES.items()}
DENOISERS = {name: method for name, method in METHODS.items() if isinstance(method, Denoiser)}
every_method = pytest.mark.parametrize("name", CASES)
every_denoiser = pytest.mark.parametrize("method", DENOISERS.values(), ids=list(DENOISERS))
TARGET, SOURCE, NOISE = np.random.default_rng(0).uniform(-0.9, 0.9, (3, 8, 4, 4, 2)).astype(np.float32)
TIMES = np.linspace(0, 1 - 1e-7, 8, dtype=np.float32)


def cheap_networks(name):
    return linear_network() if name in DENOISERS else contextlib.nullcontext()


def test_the_cases_hold_every_method():
    def kinds(base):
        return {kind for child in base.__subclasses__() for kind in (child, *kinds(child))}

    assert {kind for kind in kinds(Method) if not inspect.isabstract(kind)} == set(
        map(type, METHODS.values())
    )


@every_method
def test_its_plan_makes_the_calls_that_it_says(name):
    method = METHODS[name]
    for steps in (1, 2, 4):
        calls = len(method.plan(steps, None).indices) + bool(method.encoder_name)
        assert 1 <= calls == method.calls(steps) <= steps


@every_method
def test_each_example_with_data_has_a_finite_gradient_and_the_others_have_none(name):
    settings = tiny_config("", CASES[name], {"data.size": 4, "train.draw_every": 1})
    method = weightless_run(settings, (2, 2), 1, "cpu").method
    statistics = {key: np.full(length, 0.5, np.float32) for key, length in method.statistics.items()}
    randomness = Randomness(jax.random.split(jax.random.key(0), 8), TIMES)
    target = np.where(np.arange(8)[:, None, None, None] % 2, np.nan, TARGET)

    def loss(weights, source):
        teacher = initial(method.networks, 1) if method.needs_teacher else {}
        frozen = Frozen(CodecWeights({}, statistics), {}, teacher)
        losses, metrics = method.loss(weights, frozen, {"source": source, "target": target}, randomness)
        assert losses.shape == metrics["loss"].shape == (8,)
        return losses.sum()

    with cheap_networks(name):
        weights = {key: weight + 0.01 for key, weight in initial(method.networks, 0).items()}
        by_example = np.abs(jax.jit(jax.grad(loss, 1))(weights, SOURCE)).sum((1, 2, 3))
    assert (by_example[::2] > 0).all() and (by_example[1::2] == 0).all()


@every_method
def test_it_trains_resumes_and_translates_whole_and_in_tiles(name, tmp_path):
    more = {"train.steps": 2, "data.size": 8, "data.fit": "crop"}
    settings = tiny_config(write_pairs(tmp_path / "data"), more, CASES[name])
    with cheap_networks(name):
        run = resolve(settings, tmp_path / "run").run
        run.create({"initial": initial(run.method.networks, 0)}, "--workdir")
        bbdm_jax.train(settings, run.path)
        bbdm_jax.train(settings.changed({"train.steps": 4}), run.path)
        translator = bbdm_jax.Translator.load(run.path)
        for size in (8, 8), (9, 14):
            outputs = translator(picture(0, size), samples=2)
            assert outputs.shape == (2, *(size if run.settings.data.fit == "crop" else (8, 8)), 3)
            np.testing.assert_array_equal(translator(picture(0, size)), outputs[0])
        if run.method.has_interval:
            low, high = translator.interval(picture(0))
            assert (low <= translator.estimate(picture(0))).all() and (low < high).any()
        else:
            with pytest.raises(bbdm_jax.UserError, match="does not estimate its own error"):
                translator.interval(picture(0))
    assert [line["step"] for line in logged(run.path) if np.isfinite(line["loss"])] == [2, 4]


def example(method, online, others):
    networks = Networks(online, others, others if method.needs_teacher else None)
    return method.training_example(networks, TARGET, SOURCE, TIMES, NOISE)


@every_denoiser
def test_the_network_gets_a_finite_gradient_at_every_time(method):
    def losses(own):
        found = example(method, lambda x, index: x + own, lambda x, index: x / 2)
        assert {array.shape for array in found} == {TARGET.shape}
        return jnp.square(found.prediction - found.regression_target).sum()

    own = jax.jit(jax.grad(losses))(jnp.zeros_like(TARGET))
    assert np.isfinite(own).all() and np.abs(own).sum((1, 2, 3)).all()


@every_denoiser
def test_an_output_that_equals_the_regression_target_predicts_the_reference(method):
    def at(value):
        return example(method, lambda x, index: value + 0 * x, lambda x, index: 0 * x)

    zero, one = at(0), at(1)
    right = at((zero.regression_target - zero.prediction) / (one.prediction - zero.prediction))
    np.testing.assert_allclose(right.image, right.reference, atol=2e-3)


@every_denoiser
@pytest.mark.parametrize("steps", [1, 4])
def test_sampling_with_a_perfect_network_ends_at_the_target(method, steps):
    def denoise(x, index):
        """The predicted target is affine in the network's output."""
        zero, one = (
            method.predict_target(lambda *_, k=k: jnp.full_like(x, k), x, index, SOURCE) for k in (0, 1)
        )
        return method.denoise(lambda *_: (TARGET - zero) / (one - zero), x, index, SOURCE)

    *_, sample = sampler.trajectory(method.plan(steps, None), denoise, SOURCE, lambda k: NOISE)
    np.testing.assert_allclose(sample, TARGET, atol=1e-4)
