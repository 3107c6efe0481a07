"""Walking the bridge from source to target: a plan of steps, and one scan that follows it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bbdm_jax.bridge.gaussians import Step, fresh_step, reverse_step, variance
from bbdm_jax.bridge.schedule import Bridge, times


class Plan(NamedTuple):
    """The walk starts at start_source * y + start_noise * z, then takes one step at each index."""

    indices: Int[Array, " steps"]
    steps: Step
    start_source: Float[Array, ""]
    start_noise: Float[Array, ""]


def _ends(bridge: Bridge, indices: Int[np.ndarray, " steps"]) -> tuple[np.ndarray, np.ndarray]:
    m = times(bridge)[indices]
    return m, np.append(m[1:], 0.0)


def plan(
    bridge: Bridge, indices: Int[np.ndarray, " steps"], eta: float = 1.0, carry_above: float = 1.0
) -> Plan:
    """Reverse steps from the source itself. The first has eta = 1, since the source holds no noise.

    Steps that end above m = `carry_above` have eta = 0. Carrying the first noise that far keeps more of
    the variety in large features than a few posterior steps do.
    """
    return _reverse_plan(indices, *_ends(bridge, indices), bridge.variance, eta, carry_above)


@jax.jit  # Or each of its operations would be compiled apart.
def _reverse_plan(indices: Array, m: Array, n: Array, s: float, eta: float, carry_above: float) -> Plan:
    etas = jnp.where(n > carry_above, 0.0, eta).at[0].set(1.0)
    return Plan(indices, reverse_step(m, n, s, etas), jnp.ones(()), jnp.zeros(()))


def student_plan(bridge: Bridge, indices: Int[np.ndarray, " steps"]) -> Plan:
    """Consistency sampling: jump to the target, put fresh noise on it, jump again.

    The stochastic step off the source costs no call: so near m = 1 the target's share is left out.
    """
    m, n = map(jnp.asarray, _ends(bridge, indices))
    start_noise = jnp.sqrt(variance(m[0], bridge.variance))
    return Plan(jnp.asarray(indices), fresh_step(n, bridge.variance), m[0], start_noise)


def jump() -> Plan:
    """One call, at index 0, whose prediction is the end."""
    zero, one = jnp.zeros(1), jnp.ones(1)
    return Plan(jnp.zeros(1, int), Step(zero, one, zero, zero), jnp.ones(()), jnp.zeros(()))


def sample(
    plan: Plan,
    denoise: Callable[[Array, Array], Array],
    source: Float[Array, "*shape"],
    noise: Callable[[Array], Array],
    keep: bool = False,
) -> Array:
    """The walk's end, or with `keep` its start and every state after it.

    `denoise(x, index)` predicts the target. `noise(k)` is the unit noise of step k; k = steps is the start's.
    """

    def advance(x: Array, planned: tuple[Array, Array, Step]) -> tuple[Array, Array | None]:
        k, index, step = planned
        x = step(x, denoise(x, index), source, noise(k))
        return x, x if keep else None

    count = len(plan.indices)
    start = plan.start_source * source + plan.start_noise * noise(jnp.asarray(count))
    end, states = jax.lax.scan(advance, start, (jnp.arange(count), plan.indices, plan.steps))
    return end if states is None else jnp.concatenate([start[None], states])
