"""The one convolution that every network calls, and the only choice of lowering by backend."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bbdm_jax.networks.winograd import winograd

Padding = tuple[tuple[int, int], tuple[int, int]]
SAME: Padding = ((1, 1), (1, 1))


def convolve(
    x: Float[Array, "n h w i"], kernel: Float[Array, "kh kw i o"], stride: int, padding: Padding
) -> Float[Array, "n rows columns o"]:
    """TPUs and GPUs use their own convolution. So does the CPU, but for wide 3x3 layers."""
    native = functools.partial(
        jax.lax.conv_general_dilated,
        window_strides=(stride, stride),
        padding=padding,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
    tile = _winograd_tile(x.shape, kernel.shape[-1])
    if not tile or (kernel.shape[:2], stride, padding) != ((3, 3), 1, SAME):
        return native(x, kernel)

    def on_cpu(x: Array, kernel: Array) -> Array:
        return winograd(x.astype(jnp.float32), kernel.astype(jnp.float32), tile).astype(x.dtype)

    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=native)


def _winograd_tile(shape: tuple[int, ...], outputs: int) -> int:
    """0 where the transforms cost more than they save: with few channels, or few pixels."""
    n, h, w, inputs = shape
    if min(inputs, outputs) < 128 or inputs * outputs < 256 * 128:
        return 0
    for tile, pixels in ((4, 1024), (2, 256)):
        if n * h * w >= pixels and h % tile == w % tile == 0:
            return tile
    return 0
