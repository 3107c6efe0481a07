"""The step that updates through the CPU kernel, against the one that updates through optax."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from bbdm_jax.config.schema import EmaSettings, OptimizerSettings, Settings, TrainSettings
from bbdm_jax.networks.kernels import library
from bbdm_jax.system import parallel
from bbdm_jax.training import muon, state_files
from bbdm_jax.training.step import Task, make_step, new_state, state_shardings

pytestmark = pytest.mark.usefixtures("kernels")
SHAPES = {
    "tall.kernel": (3, 3, 17, 21),
    "wide.kernel": (3, 3, 1, 24),
    "still.kernel": (1, 1, 8, 8),
    "conv_in.kernel": (3, 3, 2, 5),
    "bias": (13,),
    "gain": (),
}
SETTINGS = Settings(
    train=TrainSettings(6, batch_size=1),
    optimizer=OptimizerSettings("muon", 0.1, 0.7, 0.8, 0.1, warmup=2, schedule="decay"),
    ema=EmaSettings(0.6, start=1, interval=2, warmup=False),
)


def linear(params, frozen, batch, draw, late):
    """Its gradient is the batch."""
    losses = sum((batch[name] * weight).sum() for name, weight in params.items())[None]
    return losses, {"loss": losses}


def drawn(seed, shapes=SHAPES):
    rng = np.random.default_rng(seed)
    return {
        name: np.float32(rng.normal(size=shape)) * (name != "still.kernel") for name, shape in shapes.items()
    }


def program(settings, shapes=SHAPES):
    mesh, state = (
        parallel.local_mesh(),
        new_state(Task(linear), settings, jax.tree.map(jnp.array, drawn(0, shapes))),
    )
    return make_step(Task(linear), settings, mesh, state_shardings(state, settings, mesh)), state


def batch(seed, shapes=SHAPES):
    return {name: grad[None] for name, grad in drawn(seed, shapes).items()}


def is_fused(settings, shapes=SHAPES):
    step, state = program(settings, shapes)
    return "bbdm_update" in step.lower(state, {}, batch(1, shapes)).as_text()


def history(settings):
    """The state and the logged values after each step. The third step's gradient is not finite."""
    (step, state), found = program(settings), []
    for seed in range(1, 7):
        spoilt = {"bias": np.full((1, 13), np.inf, np.float32)} if seed == 3 else {}
        state, scalars = step(state, {}, batch(seed) | spoilt)
        found.append(jax.tree.map(np.array, state_files.flatten(state) | scalars))
    return found


@pytest.mark.parametrize("ema", [SETTINGS.ema, EmaSettings(0.99)])
def test_every_step_leaves_the_state_that_optax_leaves(monkeypatch, ema):
    settings = dataclasses.replace(SETTINGS, ema=ema)
    assert is_fused(settings)
    fused = history(settings)
    monkeypatch.setattr(library, "is_loaded", lambda: False)
    assert not is_fused(settings)
    for ours, theirs in zip(fused, history(settings), strict=True):
        assert list(ours) == list(theirs)
        for name in ours:
            np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, atol=2e-5, err_msg=name)
    assert fused[-1]["skipped"] == 1 and np.array_equal(fused[1]["params.bias"], fused[2]["params.bias"])


def test_optax_keeps_the_rules_and_the_widths_that_the_kernel_lacks():
    assert not is_fused(SETTINGS.changed({"optimizer.name": "adam"}))
    assert not is_fused(SETTINGS.changed({"optimizer.schedule": "plateau"}))
    assert not is_fused(SETTINGS, {"conv.kernel": (1, 1, 2, 512)})


@pytest.mark.parametrize(
    ("added", "fused"), [(optax.identity(), True), (optax.trace(0.5), False), (optax.scale_by_adam(), False)]
)
def test_an_optax_that_lays_out_its_state_differently_gives_optax_s_results(monkeypatch, added, fused):
    adamw = optax.adamw
    monkeypatch.setattr(optax, "adamw", lambda *args, **kwargs: optax.chain(added, adamw(*args, **kwargs)))
    assert is_fused(SETTINGS) == fused
    ours = history(SETTINGS)[-1]
    monkeypatch.setattr(library, "is_loaded", lambda: False)
    for name, expected in history(SETTINGS)[-1].items():
        np.testing.assert_allclose(ours[name], expected, rtol=1e-4, atol=2e-5, err_msg=name)


@pytest.mark.parametrize("side", [64, 110])
def test_a_gradient_of_nearly_low_rank_is_orthogonalised_as_in_float64(side):
    """Real ones are such, and the iteration magnifies rounding in their weak directions."""
    rng, shapes = np.random.default_rng(0), {"conv.kernel": (3, 3, 32, side)}
    left, _, right = np.linalg.svd(rng.normal(size=(9 * 32, side)), full_matrices=False)
    values = 0.7 ** np.arange(side)
    gradient = np.float32(left * values @ right).reshape(1, 3, 3, 32, side)
    values, (a, b, c) = values / np.linalg.norm(values), muon.POLYNOMIAL
    for _ in range(muon.ITERATIONS):
        values = a * values + b * values**3 + c * values**5
    step, state = program(SETTINGS.changed({"optimizer.weight_decay": 0.0}), shapes)
    state, scalars = step(state, {}, {"conv.kernel": gradient})
    moved = (drawn(0, shapes)["conv.kernel"] - state.params["conv.kernel"]).reshape(-1, side)
    found = moved / (scalars["learning_rate"] * muon.RMS * len(moved) ** 0.5)
    assert np.linalg.norm(found - left * values @ right, 2) < 0.002
