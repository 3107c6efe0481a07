"""The bridge against Gaussian algebra done another way, and against an oracle with a closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bbdm_jax.bridge import gaussians, objectives, sampler, schedule
from bbdm_jax.bridge.consistency import consistency_target
from bbdm_jax.bridge.schedule import Bridge
from bbdm_jax.config import defaults
from bbdm_jax.config.schema import KEYS

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
either = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
scales = st.floats(0.1, 4.0)
X0, Y = 0.7, -1.3
RHO = 0.8


@st.composite
def step_pairs(draw):
    """0 <= n < m <= 1 on a grid of T steps, with m = 1 often."""
    total = draw(st.integers(1, 4000))
    t = draw(st.one_of(st.just(total), st.integers(1, total)))
    return t / total, draw(st.integers(0, t - 1)) / total


def close(actual, expected):
    chex.assert_tree_all_finite(actual)
    np.testing.assert_allclose(np.array(actual, float), np.array(expected, float), atol=1e-9, rtol=1e-7)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@either
@pytest.mark.usefixtures("float64")
class TestGaussians:
    def check(self, body, *strategies):
        quick(given(st.tuples(*strategies))(lambda drawn: body(*drawn)))()

    def test_the_ends_are_pinned(self, wrap):
        marginal = wrap(gaussians.marginal)

        def body(s):
            close(marginal(X0, Y, 0.0, s), (X0, 0))
            close(marginal(X0, Y, 1.0, s), (Y, 0))
            close(marginal(X0, Y, 0.5, s), ((X0 + Y) / 2, s / 2))

        self.check(body, scales)

    def test_transitions_compose_to_the_marginal(self, wrap):
        transition = wrap(gaussians.transition)

        def body(pair, s):
            m, n = pair
            before = gaussians.marginal(X0, Y, n, s)
            after = transition(before.mean, Y, n, m, s)
            slope = transition(before.mean + 1, Y, n, m, s).mean - after.mean
            close((after.mean, slope**2 * before.variance + after.variance), gaussians.marginal(X0, Y, m, s))

        self.check(body, step_pairs(), scales)

    def test_the_posterior_is_gaussian_conditioning(self, wrap):
        posterior, coefficients = wrap(gaussians.posterior), wrap(gaussians.posterior_coefficients)

        def body(pair, s, x):
            m, n = pair
            x = Y if m == 1 else x
            covariance, variance = 2 * s * n * (1 - m), 2 * s * m * (1 - m)
            gain = covariance / variance if variance else 0.0
            mean = (1 - n) * X0 + n * Y + gain * (x - (1 - m) * X0 - m * Y)
            expected = (mean, 2 * s * n * (1 - n) - gain * covariance)
            close(posterior(x, X0, m, n, s), expected)
            c = coefficients(m, n, s)
            close((c.c_x * x + c.c_y * Y - c.c_eps * (x - X0), c.variance), expected)

        self.check(body, step_pairs(), scales, st.floats(-3, 3))

    def test_every_eta_keeps_the_marginals(self, wrap):
        reverse_step = wrap(gaussians.reverse_step)

        def body(pair, s, eta):
            m, n = pair
            step, at_m = reverse_step(m, n, s, eta), gaussians.marginal(X0, Y, m, s)
            moments = (step(at_m.mean, X0, Y, 0.0), step.state**2 * at_m.variance + step.noise**2)
            close(moments, gaussians.marginal(X0, Y, n, s))
            close(step.noise**2, (eta if m < 1 else 1) ** 2 * 2 * s * n * (m - n) / m)

        self.check(body, step_pairs(), scales, st.floats(0, 1))

    @pytest.mark.parametrize("objective", KEYS["bridge.objective"].choices)
    def test_the_right_answer_gives_back_the_target(self, wrap, objective):
        bridge = Bridge(variance=0.7, objective=objective)

        @wrap
        def there_and_back(m, noise):
            x = gaussians.marginal(X0, Y, m, bridge.variance).draw(noise)
            answer = objectives.objective(bridge, x, X0, Y, noise, m)
            shown = objectives.network_input(bridge, x, Y, m)
            return objectives.predicted_target(bridge, answer, x, Y, m), answer, shown

        def body(pair, noise):
            result = there_and_back(pair[0], noise)
            chex.assert_tree_all_finite(result)
            close(result[0], Y if objective == "noise" and pair[0] == 1 else X0)

        self.check(body, step_pairs(), st.floats(-3, 3))


@pytest.mark.parametrize("m", [0.001, 0.3, 0.999])
def test_the_scaled_objective_has_unit_variance_in_and_out(m):
    bridge = Bridge(variance=0.6, objective="scaled", spread=0.4, detail=0.1)
    target, source, noise = np.random.default_rng(0).normal(size=(3, 50_000)) * [[0.4], [2], [1]]
    x = gaussians.marginal(target, source, m, bridge.variance).draw(noise)
    assert objectives.network_input(bridge, x, source, m).std() == pytest.approx(1, abs=0.02)
    assert objectives.objective(bridge, x, target, source, noise, m).std() == pytest.approx(1, abs=0.02)


def test_distances():
    a, b = jnp.array([[1.0, -3.0], [0.0, 0.0]]), jnp.zeros((2, 2))
    assert objectives.distance("l1", a, b).tolist() == [2, 0]
    assert objectives.distance("l2", a, b).tolist() == [5, 0]


@quick
@given(st.integers(2, 3000), st.sampled_from(KEYS["bridge.schedule"].choices))
def test_schedules_rise_to_the_source(total, name):
    m = schedule.times(Bridge(total, schedule=name))
    assert len(m) == total and m[0] > 0 and (np.diff(m) > 0).all() and 0.999 <= m[-1] <= 1


@pytest.mark.parametrize("kind", sorted({*KEYS["sample.grid"].choices} - {"auto"}))
@pytest.mark.parametrize("total", [1, 2, 3, 7, 1000])
def test_every_step_count_has_a_grid(kind, total):
    for steps in range(1, total + 1):
        indices = schedule.grid(total, steps, kind)
        assert len(indices) == steps and indices[0] == total - 1 and indices[-1] >= 0
        assert (np.diff(indices) < 0).all()


def oracle(bridge, source, sees_source):
    """E[x0 | x] or E[x0 | x, y], for unit Gaussians x0 and y with correlation RHO."""

    def denoise(x, index):
        m = jnp.asarray(schedule.times(bridge))[index]
        if not sees_source:
            spread = (1 - m) ** 2 + m**2 + 2 * RHO * m * (1 - m) + gaussians.variance(m, bridge.variance)
            return (1 - m + RHO * m) / spread * x
        gain = (1 - RHO**2) / ((1 - m) * (1 - RHO**2) + 2 * bridge.variance * m)
        return RHO * source + gain * (x - (m + (1 - m) * RHO) * source)

    return denoise


def moments(plan, denoise_for):
    source = jax.random.normal(jax.random.key(0), (30_000,))

    def noise(k):
        return np.random.default_rng(k).standard_normal(source.shape, np.float32)

    *_, out = sampler.trajectory(plan, jax.jit(denoise_for(source)), source, noise)
    return float(out.var()), float((out * source).mean())


@pytest.mark.parametrize(
    ("sees_source", "eta", "covariance"),
    [(True, 1.0, 0.80), (True, 0.5, 0.80), (True, 0.0, 0.80), (False, 1.0, 0.45)],
)
def test_the_sampler_reaches_the_oracles_moments(sees_source, eta, covariance):
    bridge = Bridge()
    plan = sampler.plan(bridge, schedule.grid(1000, 1000), eta)
    found = moments(plan, lambda source: oracle(bridge, source, sees_source))
    assert found == pytest.approx((0.99, covariance), abs=0.03)


def test_noise_is_carried_only_above_the_given_position():
    fresh = sampler.plan(Bridge(10), schedule.grid(10, 10), carry_above=0.65).steps.noise > 0
    assert fresh.tolist() == [True, False, False] + [True] * 6 + [False]


def test_one_step_goes_from_the_source_to_the_mean():
    bridge, source = Bridge(), jnp.array([1.0, -2.0])
    denoise = oracle(bridge, source, True)
    plan = sampler.plan(bridge, schedule.grid(1000, 1))
    states = list(sampler.trajectory(plan, denoise, source, lambda k: jnp.ones(2)))
    np.testing.assert_allclose(states, [source, RHO * source], atol=1e-6)


def test_the_sampler_asks_only_for_the_noise_that_it_adds():
    plan, asked = sampler.plan(Bridge(10), schedule.grid(10, 10), carry_above=0.65), []
    list(sampler.trajectory(plan, lambda x, index: x, np.ones(2), lambda k: asked.append(k) or 0))
    assert asked == [1, 4, 5, 6, 7, 8, 9]


@pytest.mark.parametrize("has_teacher", [True, False])
def test_a_consistency_student_of_the_oracle_has_its_moments_in_four_calls(has_teacher):
    """The student is linear in x and y with a weight for each index, which can hold the exact answer."""
    bridge = Bridge(steps=128, schedule="cosine", objective="scaled")
    times, top = jnp.asarray(schedule.times(bridge)), schedule.noisy_start(bridge)
    intervals = defaults().distill.intervals
    index = jnp.tile(jnp.arange(top + 1), 32)
    optimizer = optax.adam(optax.linear_schedule(0.03, 0, 1000))

    def student(weights, source):
        def denoise(x, i):
            return (
                weights[i, 0] * objectives.network_input(bridge, x, source, times[i]) + weights[i, 1] * source
            )

        return denoise

    def loss(weights, key):
        source, own, noise = jax.random.normal(key, (3, len(index)))
        target = RHO * source + (1 - RHO**2) ** 0.5 * own
        x = gaussians.marginal(target, source, times[index], bridge.variance).draw(noise)
        guide = oracle(bridge, source, True)(x, index) if has_teacher else target
        wanted = consistency_target(bridge, student(weights, source), x, index, guide, source, intervals)
        return jnp.square(student(weights, source)(x, index) - wanted).mean()

    def update(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (carry[0] + updates, state), None

    start = jnp.zeros((bridge.steps, 2))
    (weights, _), _ = jax.lax.scan(
        update, (start, optimizer.init(start)), jax.random.split(jax.random.key(2), 1000)
    )
    plan = sampler.student_plan(bridge, schedule.student_grid(bridge, 4))
    found = moments(plan, lambda source: student(weights, source))
    print(f"variance and covariance: {found}")
    assert found == pytest.approx((1.0, RHO), rel=0.1)
