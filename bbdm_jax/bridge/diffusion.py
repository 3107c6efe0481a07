"""Ordinary diffusion, which the bridge is compared with: x = a x0 + b eps, where a^2 + b^2 = 1.

Time is the noise's fraction of the variance, b^2 = m, with 0 <= n < m <= 1. The network predicts

noise      eps (Ho et al., 2020)
velocity   a eps - b x0 (Salimans and Ho, 2022), which determines x0 even where x is pure noise
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bbdm_jax.bridge.gaussians import Gaussian, Step


def times(count: int, schedule: str) -> Float[np.ndarray, " T"]:
    """m at each index.

    cosine: sin^2(pi t / 2T) for t = 1..T. linear: 1 - prod(1 - beta), with Ho's betas from 1e-4 to 0.02 at
    T = 1,000; any other T is read off that curve.
    """
    fraction = np.arange(1, count + 1) / count
    match schedule:
        case "cosine":
            return np.sin(np.pi / 2 * fraction) ** 2
        case "linear":
            kept = np.cumprod([1, *1 - np.linspace(1e-4, 0.02, 1000)])
            return 1 - np.interp(fraction, np.linspace(0, 1, len(kept)), kept)
    raise ValueError(f"unknown schedule {schedule!r}")


def marginal(target: ArrayLike, m: Array) -> Gaussian:
    """q(x_m | x0) = N(sqrt(1 - m) x0, m)."""
    return Gaussian(jnp.sqrt(1 - m) * target, m)


def objective(kind: str, target: Array, noise: Array, m: Array) -> Array:
    """The regression target at the state that was sampled with `noise`."""
    return noise if kind == "noise" else jnp.sqrt(1 - m) * noise - jnp.sqrt(m) * target


def predicted_target(kind: str, prediction: Array, x: Array, m: Array) -> Array:
    """Solve `objective` for x0. `noise` needs m < 1."""
    a, b = jnp.sqrt(1 - m), jnp.sqrt(m)
    return (x - b * prediction) / a if kind == "noise" else a * x - b * prediction


def reverse_step(m: np.ndarray, n: np.ndarray, eta: np.ndarray) -> Step:
    """DDIM's step (Song et al., 2021), which keeps every marginal. With eta = 1 it is the posterior's.

    x_n = sqrt(1 - n) x0 + k (x_m - sqrt(1 - m) x0) + w z, with w^2 = eta^2 n (m - n) / (m (1 - n))
    and k^2 = (n - w^2) / m.
    """
    fresh = eta**2 * n * (m - n) / (m * (1 - n))
    k = np.sqrt(np.maximum(n - fresh, 0) / m)
    return Step(*map(jnp.asarray, (k, np.sqrt(1 - n) - k * np.sqrt(1 - m), 0 * k, np.sqrt(fresh))))
