"""Attention, on the fused kernel where the device has one. BBDM_ATTENTION=plain turns the kernels off."""

import os

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Heads = Float[Array, "n length heads depth"]
TPU_BLOCK = 512


def attend(q: Heads, k: Heads, v: Heads) -> Heads:
    """softmax(q k / sqrt(depth)) v, with the softmax in float32."""
    _, length, _, depth = q.shape
    if q.dtype != jnp.bfloat16 or os.environ.get("BBDM_ATTENTION") == "plain":
        return _plain(q, k, v)
    kernels = {}
    if length % 64 == 0 and depth % 8 == 0 and depth <= 128 and _has_cudnn_attention():
        kernels["cuda"] = _cudnn
    if length > TPU_BLOCK and length % TPU_BLOCK == 0 and (depth <= 128 or depth in (256, 512)):
        kernels["tpu"] = _pallas
    return jax.lax.platform_dependent(q, k, v, default=_plain, **kernels) if kernels else _plain(q, k, v)


def _plain(q: Heads, k: Heads, v: Heads) -> Heads:
    return jax.nn.dot_product_attention(q, k, v)


def _has_cudnn_attention() -> bool:
    """It needs Ampere or later, and JAX asks the GPU itself while it traces the call."""
    device = jax.local_devices()[0]
    return "cuda" in device.client.platform_version and float(device.compute_capability) >= 8


def _cudnn(q: Heads, k: Heads, v: Heads) -> Heads:
    return jax.nn.dot_product_attention(q, k, v, implementation="cudnn")


def _pallas(q: Heads, k: Heads, v: Heads) -> Heads:
    from jax.experimental.pallas.ops.tpu import flash_attention  # Slow to import, and seldom needed.

    names = "q k_major k q_major_dkv k_major_dkv k_dkv q_dkv k_major_dq k_dq q_dq"
    blocks = flash_attention.BlockSizes(block_b=1, **{f"block_{name}": TPU_BLOCK for name in names.split()})
    heads_first = (x.swapaxes(1, 2) for x in (q, k, v))
    scale = q.shape[-1] ** -0.5
    return flash_attention.flash_attention(*heads_first, sm_scale=scale, block_sizes=blocks).swapaxes(1, 2)
