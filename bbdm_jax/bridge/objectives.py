"""The network's input and regression target under each objective, and how its output gives x0.

grad     x_m - x0, the paper's
noise    eps
ysubx    y - x0
scaled   (x0 - c_skip u) / c_out from c_in u, where u = x_m - m y: both have unit variance at every m
"""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from bbdm_jax.bridge.gaussians import variance
from bbdm_jax.bridge.schedule import Bridge


def scalings(bridge: Bridge, m: ArrayLike) -> tuple[Array, Array, Array]:
    """c_in, c_skip and c_out, for targets of deviation v = `bridge.spread` and detail w = `bridge.detail`.

    With q(v) = (1 - m) v^2 + 2 s m: c_in = ((1 - m) q(v))^(-1/2), c_skip = w^2 / q(w), and c_out is the
    deviation of x0 - c_skip u. At m = 1, u is zero and so is c_in.
    """
    m = jnp.asarray(m)
    noise = 2 * bridge.variance * m
    q_spread, q_detail = ((1 - m) * v**2 + noise for v in (bridge.spread, bridge.detail))
    c_in = jnp.where(m < 1, 1 / jnp.sqrt(jnp.where(m < 1, 1 - m, 1.0) * q_spread), 0.0)
    c_skip = bridge.detail**2 / q_detail
    c_out = jnp.sqrt((noise / q_detail * bridge.spread) ** 2 + c_skip**2 * noise * (1 - m))
    return c_in, c_skip, c_out


def network_input(bridge: Bridge, x: Array, source: Array, m: ArrayLike) -> Array:
    if bridge.objective == "scaled":
        return scalings(bridge, m)[0] * (x - m * source)
    return x


def objective(bridge: Bridge, x: Array, target: Array, source: Array, noise: Array, m: ArrayLike) -> Array:
    """The regression target at x = x_m, which was sampled with `noise`."""
    match bridge.objective:
        case "grad":
            return x - target
        case "noise":
            return noise
        case "ysubx":
            return source - target
        case "scaled":
            _, c_skip, c_out = scalings(bridge, m)
            return (target - c_skip * (x - m * source)) / c_out
    raise ValueError(f"unknown objective {bridge.objective!r}")


def predicted_target(bridge: Bridge, prediction: Array, x: Array, source: Array, m: ArrayLike) -> Array:
    """Solve `objective` for x0. At m = 1 the noise says nothing about x0, so `noise` returns the source."""
    m = jnp.asarray(m)
    match bridge.objective:
        case "grad":
            return x - prediction
        case "noise":
            clean = x - m * source - jnp.sqrt(variance(m, bridge.variance)) * prediction
            return jnp.where(m < 1, clean / jnp.where(m < 1, 1 - m, 1.0), source)
        case "ysubx":
            return source - prediction
        case "scaled":
            _, c_skip, c_out = scalings(bridge, m)
            return c_skip * (x - m * source) + c_out * prediction
    raise ValueError(f"unknown objective {bridge.objective!r}")


def distance(kind: str, a: Float[Array, "n *shape"], b: Float[Array, "n *shape"]) -> Float[Array, " n"]:
    """Mean absolute (`l1`) or squared (`l2`) difference of each example."""
    difference = (a - b).reshape(len(a), -1)
    match kind:
        case "l1":
            return jnp.abs(difference).mean(1)
        case "l2":
            return jnp.square(difference).mean(1)
    raise ValueError(f"unknown loss {kind!r}")
