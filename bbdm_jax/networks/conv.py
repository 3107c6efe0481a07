"""The one convolution that every network calls."""

import jax
from jax import Array
from jaxtyping import Float

Padding = tuple[tuple[int, int], tuple[int, int]]


def convolve(
    x: Float[Array, "n h w i"], kernel: Float[Array, "kh kw i o"], stride: int, padding: Padding
) -> Float[Array, "n rows columns o"]:
    return jax.lax.conv_general_dilated(
        x, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )
