"""What holds for every process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import linear_network
from tiny import logged, picture, tiny_config, write_pairs

import bbdm_jax
from bbdm_jax.bridge import sampler
from bbdm_jax.config.schema import Settings
from bbdm_jax.networks.params import initial
from bbdm_jax.processes.choice import NAMES, process_of
from bbdm_jax.processes.process import Networks
from bbdm_jax.workflows.setup import resolve

CASES = {name: {"process": name} for name in NAMES} | {
    "diffusion of noise": {
        "process": "diffusion",
        "diffusion.schedule": "linear",
        "diffusion.objective": "noise",
    },
    "student": {"distill.enabled": True},
    "student of the pairs": {"distill.enabled": True, "distill.teacher": False},
}
pytestmark = pytest.mark.parametrize("changes", CASES.values(), ids=list(CASES))
TARGET, SOURCE, NOISE = np.random.default_rng(0).uniform(-0.9, 0.9, (3, 8, 4, 4, 2)).astype(np.float32)
TIMES = np.linspace(0, 1 - 1e-7, 8, dtype=np.float32)


def oracle(process, x, index):
    """The answer from which the process reads the target. That reading is affine in the answer."""
    zero, one = (process.predict(lambda *_, k=k: jnp.full_like(x, k), x, index, SOURCE) for k in (0, 1))
    return (TARGET - zero) / (one - zero)


def lesson(process, learner, others):
    networks = Networks(learner, others, others if process.follows_teacher else None)
    return process.lesson(networks, TARGET, SOURCE, TIMES, NOISE)


def test_the_learner_gets_a_finite_gradient_at_every_time(changes):
    def losses(own):
        taught = lesson(process, lambda x, index: x + own, lambda x, index: x / 2)
        assert {array.shape for array in taught} == {TARGET.shape}
        return jnp.square(taught.answer - taught.wanted).sum()

    process = process_of(Settings().changed(changes), latent=False)
    own = jax.jit(jax.grad(losses))(jnp.zeros_like(TARGET))
    assert np.isfinite(own).all() and np.abs(own).sum((1, 2, 3)).all()


def test_the_answer_that_training_wants_is_the_one_that_predicts_its_goal(changes):
    def taught(value):
        return lesson(process, lambda x, index: value + 0 * x, lambda x, index: 0 * x)

    process = process_of(Settings().changed(changes), latent=True)
    zero, one = taught(0), taught(1)
    right = taught((zero.wanted - zero.answer) / (one.answer - zero.answer))
    np.testing.assert_allclose(right.predicted, right.goal, atol=2e-3)


@pytest.mark.parametrize("steps", [1, 4])
def test_a_walk_with_right_answers_ends_at_the_target(changes, steps):
    def denoise(x, index):
        return process.denoise(lambda *_: oracle(process, x, index), x, index, SOURCE)

    process = process_of(Settings().changed(changes), latent=False)
    plan = process.plan(steps, None)
    assert 1 <= len(plan.indices) == process.calls(steps) <= steps
    np.testing.assert_allclose(sampler.sample(plan, denoise, SOURCE, lambda k: NOISE), TARGET, atol=1e-4)


def test_it_trains_resumes_and_translates_whole_and_in_tiles(changes, tmp_path):
    more = {"train.steps": 2, "data.size": 8, "data.fit": "crop"}
    settings = tiny_config(write_pairs(tmp_path / "data"), changes, more)
    with linear_network():
        run = resolve(settings, tmp_path / "run").run
        run.create({"initial": initial(run.model.unet, 0)}, "--workdir")
        bbdm_jax.train(settings, run.path)
        bbdm_jax.train(settings.changed({"train.steps": 4}), run.path)
        translator = bbdm_jax.Translator.load(run.path)
        assert [translator(picture(0, size)).shape[:2] for size in ((8, 8), (9, 14))] == [(8, 8), (9, 14)]
    assert [line["step"] for line in logged(run.path) if np.isfinite(line["loss"])] == [2, 4]
