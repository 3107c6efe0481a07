"""Consistency training on the bridge (after Song et al., 2023): one call stands for the rest of the walk."""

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
    """What the student should answer at (x, index): its own answer one noiseless step nearer the target.

    The step covers 1/`intervals` of the indices and heads for `guide`: a teacher's predicted target, or
    the true one. Where it reaches the end of the bridge, the answer is `guide` itself.
    """
    lower = index - max(bridge.steps // intervals, 1)
    ended, lower = (lower < 0).reshape(-1, *[1] * (x.ndim - 1)), jnp.maximum(lower, 0)
    m, n = (jnp.asarray(times(bridge), x.dtype)[i].reshape(ended.shape) for i in (index, lower))
    nearer = reverse_step(m, n, bridge.variance, 0.0)(x, guide, source, 0.0)
    return jax.lax.stop_gradient(jnp.where(ended, guide, student(nearer, lower)))
