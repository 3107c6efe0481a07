"""The Muon, Adam and EMA updates of `optimizer.build`, fused into one CPU kernel call for each weight.

They read and write optax's own state. XLA would run about a dozen kernels for each weight.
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

_KNOWN_STATES = {
    optax.contrib.MuonState: ("count", "mu", "ns_coeffs"),
    optax.ScaleByAdamState: ("count", "mu", "nu"),
    optax.ScaleByScheduleState: ("count",),
}


def applies(settings: Settings, mesh: Mesh, params: Params, state: Any) -> bool:
    """Whether the kernel can do this update. If not, optax does it.

    It needs unsharded weights, narrow convolutions, and an optimizer state that it knows.
    """
    spec, split = settings.optimizer, settings.train.shard_optimizer and mesh.size > 1
    narrow = all(weight.shape[-1] <= calls.MAX_CHANNELS for weight in params.values() if weight.ndim >= 4)
    plain = spec.name == "muon" and spec.schedule != "plateau" and not split
    return plain and narrow and calls.run_on(mesh.abstract_mesh) and bool(_moments(state))


def _moments(state: Any) -> list[Any]:
    """Muon's and Adam's states, found by type. Empty if optax keeps any state that the kernel would miss."""
    parts = jax.tree.leaves(state["rule"], is_leaf=lambda node: type(node) in _KNOWN_STATES)
    if not all(type(part) in _KNOWN_STATES and part._fields == _KNOWN_STATES[type(part)] for part in parts):
        return []
    hidden = [part for part in parts if isinstance(part, optax.contrib.MuonState)]
    rest = [part for part in parts if isinstance(part, optax.ScaleByAdamState)]
    return hidden + rest if len(hidden) == len(rest) == 1 else []


def global_norm(grads: Params) -> Array:
    return calls.call("global_norm", [()], *(calls.checked(grad, grad.shape) for grad in grads.values()))[0]


def updated(
    settings: Settings, params: Params, state: Any, grads: Params, rate: Array, finite: Array
) -> tuple[Params, Any]:
    """The weights and the optimizer state after a step. They are unchanged if `finite` is false."""
    state = jax.tree.map(lambda leaf: leaf, state)  # A copy, whose dictionaries can be changed.
    hidden, rest = _moments(state)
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
    """The fields of `Numbers` in update.c. `steps` and `count` are the EMA's and Adam's new counts."""
    spec = settings.optimizer

    def nesterov(decay: float) -> tuple[Any, ...]:
        return decay, decay / (1 - decay ** (count + 1)), (1 - decay) / (1 - decay**count)

    numbers = [
        *(finite, rate, spec.weight_decay, 1 - optimizer.ema_decay(settings.ema, steps)),
        *nesterov(muon.MOMENTUM),
        *nesterov(spec.beta1),
        *(spec.beta2, 1 / (1 - spec.beta2**count), muon.EPSILON, muon.RMS, muon.ITERATIONS, *muon.POLYNOMIAL),
    ]
    return jnp.array(numbers, jnp.float32)
