"""LPIPS v0.1 (Zhang et al., 2018): a perceptual distance on AlexNet, as a pure function of its weights.

The weights are `{"convs": [{"kernel", "bias"}, ...], "heads": [vector, ...]}` with HWIO kernels.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike, Float, Key

from bbdm_jax.networks.conv import convolve

Weights = dict[str, Any]

# ImageNet's mean and deviation, for images in [-1, 1].
_SHIFT = (-0.030, -0.088, -0.188)
_SCALE = (0.458, 0.448, 0.450)
_SMALLEST_SIDE = 31
_SHIFTS = 4  # The stride of AlexNet's first layer.


def lpips(
    weights: Weights, a: Float[ArrayLike, "n h w c"], b: Float[ArrayLike, "n h w c"]
) -> Float[Array, " n"]:
    """The distance between each pair of images in [-1, 1].

    Three channels are taken as RGB. Any other number is scored channel by channel, each as a grey
    image, and averaged. Images too small for AlexNet are enlarged by a whole factor.
    """
    count = jnp.shape(a)[0]
    total = jnp.zeros(count, jnp.float32)
    for head, x, y in zip(weights["heads"], _features(weights, a), _features(weights, b), strict=True):
        total += (jnp.square(x - y) * head).sum(-1).reshape(count, -1).mean(1)
    return total


def perceptual_loss(
    weights: Weights,
    images: Float[Array, "n *space c"],
    targets: Float[Array, "n *space c"],
    keys: Key[Array, " n"],
) -> Float[Array, " n"]:
    """LPIPS after a random shift of up to three pixels, so that AlexNet's stride leaves no grid artefact.

    Beyond three channels, each example is scored on three drawn at random, which bounds the cost. A volume
    is scored slice by slice.
    """
    if images.ndim == 5:
        by_slice = jax.vmap(lambda ours, theirs: perceptual_loss(weights, ours, theirs, keys), 1)
        return by_slice(images, targets).mean(0)
    _, height, width, channels = images.shape

    def view(image: Array, key: Array) -> Array:
        shift_key, channel_key = jax.random.split(jax.random.fold_in(key, 2))
        if channels > 3:
            image = image[..., jax.random.permutation(channel_key, channels)[:3]]
        padded = jnp.pad(image, ((_SHIFTS - 1, 0), (_SHIFTS - 1, 0), (0, 0)), mode="edge")
        top, left = jax.random.randint(shift_key, (2,), 0, _SHIFTS)
        return jax.lax.dynamic_slice(padded, (top, left, 0), (height, width, image.shape[-1]))

    return lpips(weights, jax.vmap(view)(images, keys), jax.vmap(view)(targets, keys))


def as_rgb(images: Float[Array, "n h w c"]) -> Float[Array, "views h w 3"]:
    """RGB images unchanged; otherwise one grey image for each channel, an image's channels adjacent."""
    _, height, width, channels = images.shape
    if channels == 3:
        return images
    return jnp.moveaxis(images, -1, 1).reshape(-1, height, width, 1).repeat(3, -1)


def _features(weights: Weights, images: Float[ArrayLike, "n h w c"]) -> list[Array]:
    """Each layer's activations, scaled to unit length at each position."""
    x = as_rgb(jnp.asarray(images, jnp.float32))
    count, height, width, _ = x.shape
    factor = math.ceil(_SMALLEST_SIDE / min(height, width))
    if factor > 1:
        x = jax.image.resize(x, (count, height * factor, width * factor, 3), "bilinear")
    x = (x - jnp.array(_SHIFT)) / jnp.array(_SCALE)

    features = []
    for i, conv in enumerate(weights["convs"]):
        stride, padding = (4, 2) if i == 0 else (1, len(conv["kernel"]) // 2)
        x = convolve(x, jnp.asarray(conv["kernel"]), stride, ((padding, padding), (padding, padding)))
        x = jax.nn.relu(x + conv["bias"])
        # The epsilon is under the root so that the gradient is finite where every unit is off.
        features.append(x * jax.lax.rsqrt(jnp.square(x).sum(-1, keepdims=True) + 1e-12))
        if i < 2:
            x = nnx.max_pool(x, (3, 3), (2, 2))
    return features
