import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from bbdm_jax.config.schema import EmaSettings, OptimizerSettings, PlateauSettings, Settings, TrainSettings
from bbdm_jax.training import optimizer
from bbdm_jax.training.muon import muon


def adam(plateau=None, **changes):
    rule = OptimizerSettings(
        **{"name": "adam", "learning_rate": 1.0, "warmup": 0, "schedule": "constant"} | changes
    )
    return Settings(optimizer=rule, train=TrainSettings(steps=8), plateau=plateau or PlateauSettings())


def averages(spec, steps):
    """The EMA of a weight that goes 1, 2, 3, ..."""
    ema, params, seen = optimizer.weight_ema(spec), {"w": jnp.zeros(())}, []
    state = ema.init(params)
    for _ in range(steps):
        updates, state = ema.update({"w": jnp.ones(())}, state, params)
        params = optax.apply_updates(params, updates)
        seen.append(float(state.weights["w"]))
    return seen


def rates_and_state(spec, losses, state=None):
    transformation, params = optimizer.build(spec), {"w": jnp.zeros(2)}
    state, update, seen = state or transformation.init(params), jax.jit(transformation.update), []
    for loss in losses:
        seen.append(float(optimizer.learning_rate(spec, state)))
        _, state = update({"w": jnp.ones(2)}, state, params, value=jnp.float32(loss))
    return seen, state


def rates(spec, losses):
    return rates_and_state(spec, losses)[0]


def test_the_ema_copies_until_its_start_then_decays_at_each_interval():
    assert averages(EmaSettings(decay=0.5, start=2, interval=2, warmup=False), 6) == [1, 2, 2, 3, 3, 4.5]


def test_a_warming_ema_soon_forgets_the_initial_weights():
    assert averages(EmaSettings(decay=0.999, warmup=True), 1) == pytest.approx([9 / 11])


def test_warm_up_and_decay():
    spec = adam(warmup=2, schedule="decay")
    assert rates(spec, [0] * 8) == [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25]


def test_the_plateau_waits_out_its_patience_and_cooldown_and_stops_at_its_floor():
    plateau = PlateauSettings(factor=0.5, patience=2, cooldown=1, floor=0.6)
    spec = adam(learning_rate=2.0, schedule="plateau", plateau=plateau)
    assert rates(spec, [1.0] * 14) == pytest.approx([2] * 4 + [1] * 4 + [0.6] * 6)


def test_muon_evens_out_the_directions_of_hidden_convolutions_only():
    rng = np.random.default_rng(0)
    grad = (rng.normal(size=(3, 3, 4, 4)) * [10, 3, 1, 1]).astype(np.float32)
    grads = {"down.0.conv1.kernel": grad, "conv_out.kernel": grad}
    transformation = optimizer.build(adam(name="muon"))
    updates, _ = transformation.update(grads, transformation.init(grads), grads, value=0.0)
    singular = np.linalg.svd(updates["down.0.conv1.kernel"].reshape(-1, 4), compute_uv=False)
    assert singular.max() / singular.min() < 2
    np.testing.assert_array_equal(np.sign(updates["conv_out.kernel"]), -np.sign(grad))


@pytest.mark.parametrize("rank", [0, 1, 3, 24])
@pytest.mark.parametrize("inputs", [1, 16])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_muon_has_the_state_and_the_updates_of_optax(rank, inputs, platform):
    rng = np.random.default_rng(0)
    spec = OptimizerSettings(weight_decay=0.1, beta1=0.7, beta2=0.8)

    def kernel(*taps):
        return rng.normal(size=(*taps, inputs, rank)) * 0.7 ** np.arange(rank) @ rng.normal(size=(rank, 24))

    def drawn():
        hidden = {"a.kernel": kernel(3, 3), "b.kernel": kernel(3, 3, 3), "c.kernel": 9 * kernel(3, 3)}
        return optax.tree.cast(hidden | {"conv_in.kernel": kernel(3, 3) + 1}, np.float32)

    rate, axes = optax.constant_schedule(1.0), optax.contrib.MuonDimensionNumbers
    matrices = {"a.kernel": axes((0, 1, 2), 3), "b.kernel": axes((0, 1, 2, 3), 4)}
    matrices |= {"c.kernel": matrices["a.kernel"], "conv_in.kernel": None}
    theirs = optax.contrib.muon(
        rate,
        weight_decay=0.1,
        adam_weight_decay=0.1,
        adam_b1=0.7,
        adam_b2=0.8,
        muon_weight_dimension_numbers=matrices,
        consistent_rms=0.2,
    )
    params, steps, found = drawn(), [drawn(), drawn()], []
    for rule in (muon(spec, rate, platform), theirs):
        state, update = rule.init(params), jax.jit(rule.update)
        for grads in steps:
            updates, state = update(grads, state, params)
        found.append((updates, state))
    assert jax.tree.structure(found[0]) == jax.tree.structure(found[1])
    for ours, theirs in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_on_a_gpu_muon_has_no_loop_and_more_kernels_of_a_shape_add_no_products():
    def lowered(count):
        params = {f"{k}.kernel": np.ones((3, 3, 4, 4), np.float32) for k in range(count)}
        rule = optimizer.build(adam(name="muon"), platform="gpu")
        return jax.jit(rule.update).trace(params, rule.init(params), params).lower().as_text()

    assert "stablehlo.while" not in (many := lowered(6))
    assert many.count("dot_general") == lowered(1).count("dot_general") > 0


@pytest.mark.parametrize("name", ["adam", "muon"])
def test_weight_decay_reaches_every_weight(name):
    shapes = {"down.0.conv1.kernel": (3, 3, 2, 2), "conv_out.kernel": (3, 3, 2, 2), "time1.kernel": (2, 2)}
    params = {key: np.full(shape, 2, np.float32) for key, shape in shapes.items()}
    transformation = optimizer.build(adam(name=name, weight_decay=0.1))
    zeros = jax.tree.map(np.zeros_like, params)
    updates, _ = jax.jit(transformation.update)(zeros, transformation.init(params), params, value=0.0)
    for update in updates.values():
        np.testing.assert_allclose(update, -0.2, rtol=1e-5)


def on_plateau(**options):
    return adam(schedule="plateau", plateau=PlateauSettings(**{"cooldown": 0} | options))


@pytest.mark.parametrize(
    ("before", "expected"),
    [
        ({"patience": 100}, [1, 0.5, 0.5, 0.5, 0.25]),
        ({"patience": 5, "cooldown": 100}, [0.5] * 3 + [0.25] * 2),
    ],
)
def test_limits_that_are_lowered_on_resume_hold_at_once(before, expected):
    _, state = rates_and_state(on_plateau(**before), [1.0] * 10)
    assert rates_and_state(on_plateau(patience=2), [1.0] * 5, state)[0] == expected


def test_with_no_threshold_any_fall_is_progress():
    spec = on_plateau(patience=0, threshold=0.0)
    assert rates(spec, [1, 1 - 1e-6, 1 - 2e-6, 1 - 2e-6, 0]) == [1, 1, 1, 1, 0.5]


def test_the_largest_patience_that_a_config_allows_never_runs_out():
    assert rates(on_plateau(patience=2**31 - 1, cooldown=2**31 - 1), [1.0] * 3) == [1, 1, 1]
