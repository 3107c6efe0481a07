"""Muon (Jordan et al., 2024) for the hidden convolutions, and Adam for the rest."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from bbdm_jax.config.schema import OptimizerSettings

RMS = 0.2
"""The root mean square of an update. It matches Adam's, so one learning rate serves both."""
MOMENTUM, POLYNOMIAL, ITERATIONS = 0.95, (3.4445, -4.7750, 2.0315), 5  # Newton-Schulz, as in Jordan et al.
EPSILON = 1e-8
_OUTER = "conv_in.kernel", "conv_fine.kernel", "conv_out.kernel"


def muon(spec: OptimizerSettings, rate: optax.Schedule, platform: str) -> optax.GradientTransformation:
    """The state and the updates of `optax.contrib.muon`, in fewer operations."""
    orthogonalise = _one_by_one if platform == "cpu" else _stacked_by_shape
    hidden = optax.chain(
        # With no iterations, this is the momentum scaled to unit norm.
        optax.contrib.scale_by_muon(
            ns_steps=0,
            beta=MOMENTUM,
            eps=EPSILON,
            nesterov=True,
            weight_dimension_numbers=_as_matrices,
        ),
        optax.stateless(lambda updates, _: orthogonalise(updates)),
        optax.add_decayed_weights(spec.weight_decay),
        optax.scale_by_learning_rate(rate),
    )
    rest = optax.adamw(rate, spec.beta1, spec.beta2, EPSILON, weight_decay=spec.weight_decay, nesterov=True)
    return optax.partition({"muon": hidden, "adam": rest}, _labels)


def _is_hidden(path: Any, weight: Array) -> bool:
    """Whether it is the kernel of a hidden convolution, in 2-D or in 3-D."""
    return weight.ndim >= 4 and not path[0].key.endswith(_OUTER)


def _labels(params: Any) -> Any:
    return jax.tree.map_with_path(lambda *leaf: "muon" if _is_hidden(*leaf) else "adam", params)


def _as_matrices(params: Any) -> Any:
    """A hidden kernel is a matrix of [taps x inputs, outputs]."""

    def axes(path: Any, weight: Array) -> Any:
        *inputs, outputs = range(weight.ndim) if _is_hidden(path, weight) else [0]
        return optax.contrib.MuonDimensionNumbers(tuple(inputs), outputs) if inputs else None

    return jax.tree.map_with_path(axes, params)


def _stacked_by_shape(kernels: Any) -> Any:
    """Newton-Schulz, unrolled, on all matrices of one shape at once. A GPU pays for each launch and loop."""
    (leaves, tree), (a, b, c) = jax.tree.flatten(kernels), POLYNOMIAL
    alike = collections.defaultdict(list)
    for k, kernel in enumerate(leaves):
        alike[math.prod(kernel.shape[:-1]), kernel.shape[-1]].append(k)
    for shape, members in alike.items():
        x, wide = jnp.stack([leaves[k].reshape(shape) for k in members]), shape[0] < shape[1]
        for _ in range(ITERATIONS):
            gram = x @ x.mT if wide else x.mT @ x
            factor = b * gram + c * gram @ gram
            x = a * x + (factor @ x if wide else x @ factor)
        for k, matrix in zip(members, RMS * math.sqrt(max(shape)) * x, strict=True):
            leaves[k] = matrix.reshape(leaves[k].shape)
    return jax.tree.unflatten(tree, leaves)


def _one_by_one(kernels: Any) -> Any:
    return jax.tree.map(_orthogonalised, kernels)


@jax.jit
def _orthogonalised(kernel: Float[Array, "*taps i o"]) -> Float[Array, "*taps i o"]:
    """Newton-Schulz: X <- X p(G), with G = X'X and p(G) = a + b G + c G^2.

    Since G <- p(G) G p(G), the iteration runs on the small Gram matrix and X is multiplied only once. This
    squares the condition number, so it needs float32 products.
    """
    x, (a, b, c) = kernel.reshape(-1, kernel.shape[-1]), POLYNOMIAL
    x = x.T if (wide := len(x) < x.shape[1]) else x
    identity = jnp.eye(x.shape[1])

    def iterate(_: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        product, gram = carried
        factor = a * identity + b * gram + c * gram @ gram
        return product @ factor, factor @ gram @ factor

    product, _ = jax.lax.fori_loop(0, ITERATIONS, iterate, (identity, x.T @ x))
    x = x @ (RMS * math.sqrt(len(x)) * product)
    return (x.T if wide else x).reshape(kernel.shape)
