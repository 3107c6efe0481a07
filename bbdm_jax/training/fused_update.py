"""`optimizer.build`'s Muon, Adam and EMA as one call of a CPU kernel for each weight, on the same state.

XLA would compile a few kernels for each shape of weight, and run a dozen for each weight.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from bbdm_jax.config.schema import Settings
from bbdm_jax.networks.kernels import calls
from bbdm_jax.networks.params import Params
from bbdm_jax.training import muon, optimizer

_EPSILON = 1e-8  # optax's, for both rules.


def applies(settings: Settings, mesh: Mesh, params: Params) -> bool:
    """Where every device holds whole weights, and Muon's are narrow."""
    spec, split = settings.optimizer, settings.train.shard_optimizer and mesh.size > 1
    narrow = all(weight.shape[-1] <= calls.MOST_CHANNELS for weight in params.values() if weight.ndim == 4)
    plain = spec.name == "muon" and spec.schedule != "plateau" and not split
    return plain and narrow and calls.run_on(mesh.abstract_mesh)


def global_norm(grads: Params) -> Array:
    return calls.call("global_norm", [()], *(calls.checked(grad, grad.shape) for grad in grads.values()))[0]


def updated(
    settings: Settings, params: Params, state: Any, grads: Params, rate: Array, finite: Array
) -> tuple[Params, Any]:
    """The weights and the optimizer's state after a step, or as they were unless it is `finite`."""
    state = jax.tree.map(lambda leaf: leaf, state)  # Its dictionaries are now ours to change.
    hidden, rest = (state["rule"].inner_states[rule].inner_state[0] for rule in ("muon", "adam"))
    params, numbers = dict(params), _numbers(settings, state["ema"].steps + 1, rest.count + 1, rate, finite)
    for name, grad in grads.items():
        moments = [hidden.mu] if isinstance(rest.mu[name], optax.MaskedNode) else [rest.mu, rest.nu]
        trees = [params, state["ema"].weights, *moments]
        for tree, array in zip(trees, _update(numbers, grad, *(tree[name] for tree in trees)), strict=True):
            tree[name] = array
    return params, jax.tree.map(lambda leaf: leaf + finite if leaf.dtype == jnp.int32 else leaf, state)


@functools.partial(jax.jit, inline=True)  # So that it is traced once for each shape.
def _update(numbers: Array, grad: Array, *arrays: Array) -> list[Array]:
    alike = (calls.checked(array, grad.shape) for array in (grad, *arrays))
    side = grad.shape[-1] if len(arrays) == 3 else 0  # Of Muon's Gram matrix.
    flops = 4 * grad.size * side + 2 * (4 * muon.ITERATIONS - 3) * side**3
    return calls.call("update", [grad.shape] * len(arrays), numbers, *alike, in_place=True, flops=flops)


def _numbers(
    settings: Settings, steps: Array, count: Array, rate: Array, finite: Array
) -> Float[Array, " 18"]:
    """As update.c's `Numbers` has them. After this step, the EMA has had `steps`, and the rules `count`."""
    spec = settings.optimizer

    def nesterov(decay: float) -> tuple[Any, ...]:
        return decay, decay / (1 - decay ** (count + 1)), (1 - decay) / (1 - decay**count)

    numbers = [
        *(finite, rate, spec.weight_decay, 1 - optimizer.kept_share(settings.ema, steps)),
        *nesterov(muon.MOMENTUM),
        *nesterov(spec.beta1),
        *(spec.beta2, 1 / (1 - spec.beta2**count), _EPSILON, muon.RMS, muon.ITERATIONS, *muon.POLYNOMIAL),
    ]
    return jnp.array(numbers, jnp.float32)
