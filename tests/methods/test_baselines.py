"""Regression and diffusion: what is theirs alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import answer, linear_network
from tiny import logged, picture, tiny_config, write_pairs

import bbdm_jax
from bbdm_jax.bridge import diffusion, sampler
from bbdm_jax.bridge.schedule import position
from bbdm_jax.config import paper
from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError
from bbdm_jax.methods.choice import method_of, validate
from bbdm_jax.methods.denoiser import Networks
from bbdm_jax.run.workdir import Run
from bbdm_jax.workflows.distill import distill
from bbdm_jax.workflows.plan import plan
from bbdm_jax.workflows.sample import translate_files

RHO = 0.8
DIFFUSION = Settings().changed({"process": "diffusion"})
THE_PAPERS = Settings.of(paper()).changed({"process": "diffusion", "model.source": "concat"})
both_recipes = pytest.mark.parametrize("settings", [DIFFUSION, THE_PAPERS], ids=["default", "paper"])
SOURCE, OWN, NOISE = np.random.default_rng(0).standard_normal((3, 1, 200, 200, 1), np.float32)


def unclipped(settings):
    return method_of(settings.changed({"sample.clip": False}), 1, 1)


def oracle(method):
    """The best network for unit Gaussians of correlation RHO: E[eps | x, y], or E[a eps - b x0 | x, y]."""

    def network(x, index):
        m = position(method.times, index, x)
        a, b, left = jnp.sqrt(1 - m), jnp.sqrt(m), 1 - RHO**2
        surprise = (x - a * RHO * SOURCE) / (a**2 * left + b**2)
        noise, target = b * surprise, RHO * SOURCE + a * left * surprise
        return noise if method.settings.diffusion.objective == "noise" else a * noise - b * target

    return network


@both_recipes
@pytest.mark.parametrize("eta", [None, 1.0, 0.5, 0.0])
def test_diffusion_reaches_the_oracles_moments(settings, eta):
    method = unclipped(settings)
    *_, out = sampler.trajectory(
        method.plan(1000, eta),
        jax.jit(lambda x, index: method.denoise(oracle(method), x, index, SOURCE)),
        SOURCE,
        lambda k: np.random.default_rng(k + 1).standard_normal(SOURCE.shape, np.float32),
    )
    assert (float(out.var()), float((out * SOURCE).mean())) == pytest.approx((0.99, 0.80), abs=0.02)


@both_recipes
@pytest.mark.parametrize("time", [0.05, 0.5, 0.9])
def test_the_oracle_is_what_diffusion_is_taught(settings, time):
    """What is left of the wanted answer is uncorrelated with all that the network sees."""
    method, shown = unclipped(settings), []

    def learner(x, index):
        shown.append(x)
        return oracle(method)(x, index)

    target = RHO * SOURCE + (1 - RHO**2) ** 0.5 * OWN
    example = method.training_example(Networks(learner, None, None), target, SOURCE, jnp.array([time]), NOISE)
    assert float(shown[0].var()) == pytest.approx(1, abs=0.02)
    for seen in (shown[0], SOURCE):
        assert (
            abs(np.corrcoef((example.regression_target - example.prediction).ravel(), seen.ravel())[0, 1])
            < 0.02
        )


def test_diffusion_starts_from_noise_alone_and_follows_the_sampling_keys():
    def fresh(eta=None, **keys):
        changes = {"bridge.steps": 10} | {f"sample.{name}": value for name, value in keys.items()}
        planned = method_of(DIFFUSION.changed(changes), 1, 1).plan(10, eta)
        assert (planned.start_source, planned.start_noise) == (0, 1) and not planned.steps.source.any()
        return np.count_nonzero(planned.steps.noise)

    assert [fresh(), fresh(carry_above=1), fresh(eta=1.0), fresh(eta=0.0)] == [5, 9, 9, 0]
    assert not method_of(DIFFUSION.changed({"sample.eta": 0}), 1, 1).plan(5, None).steps.noise.any()


def test_the_linear_schedule_is_ddpms():
    kept = 1 - diffusion.times(1000, "linear")
    np.testing.assert_allclose(1 - kept[1:] / kept[:-1], np.linspace(1e-4, 0.02, 1000)[1:], rtol=1e-6)
    np.testing.assert_allclose(diffusion.times(10, "linear"), diffusion.times(1000, "linear")[99::100])


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"model.source": "none"}, "model.source=concat"),
        ({"diffusion.objective": "noise"}, "schedule=linear"),
    ],
)
def test_a_diffusion_that_could_not_work_is_refused(changes, cure):
    with pytest.raises(UserError, match=cure):
        validate(DIFFUSION.changed(changes))


@pytest.fixture(scope="module")
def regression(tmp_path_factory):
    """It is trained under the defaults of the bridge's loss keys, which it must not follow."""
    root = tmp_path_factory.mktemp("regression")
    changes = {"process": "regression", "train.perceptual": 1, "train.steps": 2, "train.previews": True}
    changes["model.norm"] = "group"  # The linear stand-in then sees the source alone.
    with linear_network():
        bbdm_jax.train(tiny_config(write_pairs(root / "data"), changes), root / "run")
        yield Run.open(root / "run")


def test_regression_is_scored_by_l1_alone(regression):
    pairs = regression.held_out()[1].stacked(range(5))
    error = np.abs(answer(regression.trained_weights()[1], pairs["source"]) - pairs["target"]).mean()
    assert logged(regression.path)[-1]["validation_loss"] == pytest.approx(error, rel=1e-4)


def test_regression_takes_one_call_and_does_not_pass_for_sure(regression, tmp_path, caplog):
    translator = bbdm_jax.Translator.load(regression.path)
    assert (translator.default_steps, translator.check_steps(20)) == (1, 1)
    outputs = translator(picture(0), steps=7, seed=3, samples=2)
    np.testing.assert_array_equal(outputs, [translator(picture(0))] * 2)
    assert plan(regression.settings, only="sample")["sample_steps"] == 1
    translate_files(translator, output=tmp_path, samples=2, summary=True)
    assert "does not mean that it is certain" in caplog.text


def test_only_a_bridge_is_distilled_and_no_run_changes_its_process(regression, tmp_path):
    with pytest.raises(UserError, match="Only a bridge"):
        distill(regression.path, tmp_path / "student", {})
    assert not (tmp_path / "student").exists()
    with pytest.raises(UserError, match="process: 'regression' there"):
        bbdm_jax.train(regression.settings.changed({"process": "bridge"}), regression.path)
