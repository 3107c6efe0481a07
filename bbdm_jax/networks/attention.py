"""Attention, on the fused kernel where the device has one. BBDM_ATTENTION=plain turns the kernels off."""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bbdm_jax.networks.precision import gpus_lack_bfloat16

Heads = Float[Array, "n length heads depth"]
TPU_BLOCK = 512


class AttentionShape(NamedTuple):
    """Of one attention layer, for one image."""

    length: int
    heads: int
    depth: int


def attend(q: Heads, k: Heads, v: Heads) -> Heads:
    """softmax(q k / sqrt(depth)) v, with the softmax in float32."""
    shape, dtype = AttentionShape(*q.shape[1:]), q.dtype.name
    if dtype == "bfloat16" and gpus_lack_bfloat16():  # XLA would refuse the dot algorithm that JAX asks for.
        return _plain(*(x.astype(jnp.float32) for x in (q, k, v))).astype(dtype)
    kernels = {"cuda": _cudnn, "tpu": _pallas}
    kernels = {platform: kernels[platform] for platform in fused_on(shape, dtype)}
    return jax.lax.platform_dependent(q, k, v, default=_plain, **kernels) if kernels else _plain(q, k, v)


def fused_on(shape: AttentionShape, dtype: str) -> list[str]:
    """Which of `cuda` and `tpu` have a kernel for this layer. A kernel never holds a matrix of scores."""
    length, _, depth = shape
    if dtype != "bfloat16" or os.environ.get("BBDM_ATTENTION") == "plain":
        return []
    applies = {
        "cuda": length % 64 == 0 and depth % 8 == 0 and depth <= 128 and _has_cudnn_attention(),
        "tpu": length > TPU_BLOCK and length % TPU_BLOCK == 0 and (depth <= 128 or depth in (256, 512)),
    }
    return [platform for platform in applies if applies[platform]]


def _plain(q: Heads, k: Heads, v: Heads) -> Heads:
    return jax.nn.dot_product_attention(q, k, v)


def _has_cudnn_attention() -> bool:
    """It needs Ampere or later, and JAX asks the GPU itself while it traces the call."""
    return "cuda" in jax.local_devices()[0].client.platform_version and not gpus_lack_bfloat16()


def _cudnn(q: Heads, k: Heads, v: Heads) -> Heads:
    return jax.nn.dot_product_attention(q, k, v, implementation="cudnn")


def _pallas(q: Heads, k: Heads, v: Heads) -> Heads:
    from jax.experimental.pallas.ops.tpu import flash_attention  # Slow to import, and seldom needed.

    names = "q k_major k q_major_dkv k_major_dkv k_dkv q_dkv k_major_dq k_dq q_dq"
    blocks = flash_attention.BlockSizes(block_b=1, **{f"block_{name}": TPU_BLOCK for name in names.split()})
    heads_first = (x.swapaxes(1, 2) for x in (q, k, v))
    scale = q.shape[-1] ** -0.5
    return flash_attention.flash_attention(*heads_first, sm_scale=scale, block_sizes=blocks).swapaxes(1, 2)
