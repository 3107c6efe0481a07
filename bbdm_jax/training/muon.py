"""Muon (Jordan et al., 2024) for the hidden convolutions, and Adam for the rest."""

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
_AXES = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)  # A kernel is a matrix of [taps x inputs, outputs].


def muon(spec: OptimizerSettings, rate: optax.Schedule, platform: str) -> optax.GradientTransformation:
    """`optax.contrib.muon`. On a CPU, an equivalent with the same state that takes fewer operations."""
    if platform != "cpu":
        return optax.contrib.muon(
            rate,
            ns_coeffs=POLYNOMIAL,
            ns_steps=ITERATIONS,
            beta=MOMENTUM,
            eps=EPSILON,
            weight_decay=spec.weight_decay,
            adam_weight_decay=spec.weight_decay,
            adam_b1=spec.beta1,
            adam_b2=spec.beta2,
            muon_weight_dimension_numbers=lambda params: _for_hidden(params, _AXES, None),
            consistent_rms=RMS,
        )
    hidden = optax.chain(
        # With no iterations, this is the momentum scaled to unit norm.
        optax.contrib.scale_by_muon(
            ns_steps=0,
            beta=MOMENTUM,
            eps=EPSILON,
            nesterov=True,
            weight_dimension_numbers=lambda params: _for_hidden(params, _AXES, None),
        ),
        optax.stateless_with_tree_map(lambda update, _: _orthogonalised(update)),
        optax.add_decayed_weights(spec.weight_decay),
        optax.scale_by_learning_rate(rate),
    )
    rest = optax.adamw(rate, spec.beta1, spec.beta2, EPSILON, weight_decay=spec.weight_decay, nesterov=True)
    return optax.partition({"muon": hidden, "adam": rest}, lambda params: _for_hidden(params, "muon", "adam"))


def _for_hidden(params: Any, hidden: Any, other: Any) -> Any:
    """A tree like `params`, with `hidden` at the hidden convolutions' kernels and `other` elsewhere."""

    def choose(path: Any, weight: Array) -> Any:
        is_hidden = weight.ndim == 4 and not path[0].key.endswith(("conv_in.kernel", "conv_out.kernel"))
        return hidden if is_hidden else other

    return jax.tree.map_with_path(choose, params)


@jax.jit
def _orthogonalised(kernel: Float[Array, "h w i o"]) -> Float[Array, "h w i o"]:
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
