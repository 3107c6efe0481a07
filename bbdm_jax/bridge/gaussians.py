"""The bridge's marginal, forward transition and reverse steps.

Times are positions 0 <= n < m <= 1, `s` is the variance scale, x0 is the target and y the source.
Everything broadcasts, and is finite at m = 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Gaussian(NamedTuple):
    mean: Array
    variance: Array

    def draw(self, noise: ArrayLike) -> Array:
        return self.mean + jnp.sqrt(self.variance) * noise


class Coefficients(NamedTuple):
    """The paper's form of the posterior: mean = c_x x_m + c_y y - c_eps (x_m - x0)."""

    c_x: Array
    c_y: Array
    c_eps: Array
    variance: Array


class Step(NamedTuple):
    """A reverse step as weights: x_n = state x_m + target x0 + source y + noise z."""

    state: Array
    target: Array
    source: Array
    noise: Array

    def __call__(self, x: ArrayLike, target: ArrayLike, source: ArrayLike, noise: ArrayLike) -> Array:
        return self.state * x + self.target * target + self.source * source + self.noise * noise


def variance(m: ArrayLike, s: float) -> Array:
    """d(m) = 2 s m (1 - m)."""
    m = jnp.asarray(m)
    return 2 * s * m * (1 - m)


def marginal(target: ArrayLike, source: ArrayLike, m: ArrayLike, s: float) -> Gaussian:
    """q(x_m | x0, y) = N((1 - m) x0 + m y, d(m))."""
    m = jnp.asarray(m)
    return Gaussian((1 - m) * target + m * source, variance(m, s))


def transition(x_n: ArrayLike, source: ArrayLike, n: ArrayLike, m: ArrayLike, s: float) -> Gaussian:
    """q(x_m | x_n, y) = N(r x_n + (1 - r) y, 2 s (m - n) r), with r = (1 - m) / (1 - n)."""
    n, m = jnp.asarray(n), jnp.asarray(m)
    kept = (1 - m) / (1 - n)
    return Gaussian(kept * x_n + (1 - kept) * source, 2 * s * (m - n) * kept)


def posterior_coefficients(m: ArrayLike, n: ArrayLike, s: float) -> Coefficients:
    """c_x = 1, c_y = 0, c_eps = (m - n) / m and variance = 2 s n (m - n) / m."""
    n, m = jnp.asarray(n), jnp.asarray(m)
    c_eps = (m - n) / m
    return Coefficients(jnp.ones_like(c_eps), jnp.zeros_like(c_eps), c_eps, 2 * s * n * c_eps)


def posterior(x_m: ArrayLike, target: ArrayLike, m: ArrayLike, n: ArrayLike, s: float) -> Gaussian:
    """q(x_n | x_m, x0, y) = N((n/m) x_m + (1 - n/m) x0, 2 s n (m - n) / m). The source drops out."""
    c = posterior_coefficients(m, n, s)
    return Gaussian((c.c_x - c.c_eps) * x_m + c.c_eps * target, c.variance)


def reverse_step(m: ArrayLike, n: ArrayLike, s: float, eta: ArrayLike) -> Step:
    """The step from m to n that keeps every marginal, for eta from 0 (no fresh noise) to 1 (the posterior).

    x_n = (1 - n) x0 + n y + k (x_m - (1 - m) x0 - m y) + w z, with w^2 = eta^2 2 s n (m - n) / m
    and k^2 = (d(n) - w^2) / d(m). At m = 1 there is no noise to carry, so eta is 1 there.
    """
    n, m = jnp.asarray(n), jnp.asarray(m)
    pinned = m >= 1
    eta = jnp.where(pinned, 1.0, eta)
    # k with its 0/0 cancelled by hand.
    k = jnp.sqrt(n * (n + (1 - eta**2) * (m - n) / jnp.where(pinned, 1.0, 1 - m))) / m
    w = eta * jnp.sqrt(posterior_coefficients(m, n, s).variance)
    return Step(k, (1 - n) - k * (1 - m), n - k * m, w)


def fresh_step(n: ArrayLike, s: float) -> Step:
    """The step that forgets x_m and draws x_n from the marginal, as consistency models sample."""
    n = jnp.asarray(n)
    return Step(jnp.zeros_like(n), 1 - n, n, jnp.sqrt(variance(n, s)))
