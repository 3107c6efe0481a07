"""LPIPS as a training loss."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Key

from bbdm_jax.networks.lpips import lpips

_SHIFTS = 4  # The stride of AlexNet's first layer.


def perceptual_loss(
    weights: Any, images: Float[Array, "n h w c"], wanted: Float[Array, "n h w c"], keys: Key[Array, " n"]
) -> Float[Array, " n"]:
    """LPIPS after moving both images by up to three pixels, or AlexNet's grid would be printed on them.

    Beyond three channels, each example is scored on three drawn at random, which bounds the cost.
    """
    _, height, width, channels = images.shape

    def view(image: Array, key: Array) -> Array:
        shift_key, channel_key = jax.random.split(jax.random.fold_in(key, 2))
        if channels > 3:
            image = image[..., jax.random.permutation(channel_key, channels)[:3]]
        padded = jnp.pad(image, ((_SHIFTS - 1, 0), (_SHIFTS - 1, 0), (0, 0)), mode="edge")
        top, left = jax.random.randint(shift_key, (2,), 0, _SHIFTS)
        return jax.lax.dynamic_slice(padded, (top, left, 0), (height, width, image.shape[-1]))

    return lpips(weights, jax.vmap(view)(images, keys), jax.vmap(view)(wanted, keys))
