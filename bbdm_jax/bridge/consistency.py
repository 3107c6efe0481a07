"""Consistency training on the bridge (after Song et al., 2023): one call replaces the remaining steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bbdm_jax.bridge.gaussians import reverse_step
from bbdm_jax.bridge.schedule import Bridge, times


def consistency_target(
    bridge: Bridge,
    student: Callable[[Array, Array], Array],
    x: Float[Array, "n *shape"],
    index: Int[Array, " n"],
    guide: Float[Array, "n *shape"],
    source: Float[Array, "n *shape"],
    intervals: int,
) -> Float[Array, "n *shape"]:
    """The regression target at (x, index): the student's own prediction one noiseless step later.

    The step covers 1/`intervals` of the indices and heads for `guide`: a teacher's predicted target, or the
    true one. Where it reaches the end of the bridge, the regression target is `guide` itself.
    """
    lower = index - max(bridge.steps // intervals, 1)
    ended, lower = (lower < 0).reshape(-1, *[1] * (x.ndim - 1)), jnp.maximum(lower, 0)
    m, n = (jnp.asarray(times(bridge), x.dtype)[i].reshape(ended.shape) for i in (index, lower))
    nearer = reverse_step(m, n, bridge.variance, 0.0)(x, guide, source, 0.0)
    return jax.lax.stop_gradient(jnp.where(ended, guide, student(nearer, lower)))
