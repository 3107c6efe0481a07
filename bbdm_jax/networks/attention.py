"""Attention, on the fused kernel where the device has one."""

import jax
from jax import Array
from jaxtyping import Float

Heads = Float[Array, "n length heads depth"]


def attend(q: Heads, k: Heads, v: Heads) -> Heads:
    """softmax(q k / sqrt(depth)) v, with the softmax in float32."""
    return jax.nn.dot_product_attention(q, k, v)
