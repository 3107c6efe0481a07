"""LPIPS v0.1 (Zhang et al., 2018): a perceptual distance, as a pure function of its weights.

The weights are `{"convs": [{"kernel", "bias"}, ...], "heads": [vector, ...]}` with HWIO kernels.
Five convolutions mean AlexNet, thirteen VGG16.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from bbdm_jax.networks.conv import convolve

Weights = dict[str, Any]

# ImageNet's mean and deviation, for images in [-1, 1].
_SHIFT = (-0.030, -0.088, -0.188)
_SCALE = (0.458, 0.448, 0.450)


class _Backbone(NamedTuple):
    first_stride: int
    first_padding: int
    pool_window: int
    pool_after: tuple[int, ...]
    taps: tuple[int, ...]  # The convolutions whose rectified outputs are compared.
    smallest_side: int


_ALEXNET = _Backbone(4, 2, 3, pool_after=(0, 1), taps=(0, 1, 2, 3, 4), smallest_side=31)
_VGG16 = _Backbone(1, 1, 2, pool_after=(1, 3, 6, 9), taps=(1, 3, 6, 9, 12), smallest_side=16)


def lpips(
    weights: Weights, a: Float[ArrayLike, "n h w c"], b: Float[ArrayLike, "n h w c"]
) -> Float[Array, " n"]:
    """The distance between each pair of images in [-1, 1].

    Three channels are taken as RGB. Any other number is scored channel by channel, each as a grey
    image, and averaged. Images too small for the backbone are enlarged by a whole factor.
    """
    count = jnp.shape(a)[0]
    total = jnp.zeros(count, jnp.float32)
    for head, x, y in zip(weights["heads"], _features(weights, a), _features(weights, b), strict=True):
        total += (jnp.square(x - y) * head).sum(-1).reshape(count, -1).mean(1)
    return total


def as_rgb(images: Float[Array, "n h w c"]) -> Float[Array, "views h w 3"]:
    """RGB images unchanged; otherwise one grey image for each channel, an image's channels adjacent."""
    _, height, width, channels = images.shape
    if channels == 3:
        return images
    return jnp.moveaxis(images, -1, 1).reshape(-1, height, width, 1).repeat(3, -1)


def _features(weights: Weights, images: Float[ArrayLike, "n h w c"]) -> list[Array]:
    """The tapped activations, scaled to unit length at each position."""
    net = _ALEXNET if len(weights["convs"]) == 5 else _VGG16
    x = as_rgb(jnp.asarray(images, jnp.float32))
    count, height, width, _ = x.shape
    factor = math.ceil(net.smallest_side / min(height, width))
    if factor > 1:
        x = jax.image.resize(x, (count, height * factor, width * factor, 3), "bilinear")
    x = (x - jnp.array(_SHIFT)) / jnp.array(_SCALE)

    features = []
    for i, conv in enumerate(weights["convs"]):
        stride, padding = (net.first_stride, net.first_padding) if i == 0 else (1, len(conv["kernel"]) // 2)
        x = convolve(x, jnp.asarray(conv["kernel"]), stride, ((padding, padding), (padding, padding)))
        x = jax.nn.relu(x + conv["bias"])
        if i in net.taps:
            # The epsilon is under the root so that the gradient is finite where every unit is off.
            features.append(x * jax.lax.rsqrt(jnp.square(x).sum(-1, keepdims=True) + 1e-12))
        if i in net.pool_after:
            x = nnx.max_pool(x, (net.pool_window,) * 2, (2, 2))
    return features
