"""Normalisation and the SiLU after it, as one operation that saves only its input for the gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

PerChannel = Float[Array, "n c"]
_MEAN_WINDOW, _CONTRAST_WINDOW = 9, 17  # Pixels.
_MIN_CONTRAST = 0.01  # In the model's range: about one grey level of 8 bits.


def local_contrast(x: Float[Array, "*batch h w c"]) -> Float[Array, "*batch h w c"]:
    """Each pixel's difference from its neighbourhood's mean, over the neighbourhood's contrast. 0 if even."""
    detail = x - _box_mean(x, _MEAN_WINDOW)
    return detail * jax.lax.rsqrt(_box_mean(jnp.square(detail), _CONTRAST_WINDOW) + _MIN_CONTRAST**2)


def _box_mean(x: Float[Array, "*batch h w c"], side: int) -> Float[Array, "*batch h w c"]:
    """Over the part of a square about each pixel that lies in the image."""
    for axis in (-3, -2):
        places = np.arange(x.shape[axis])
        counts = np.minimum(places + side // 2, places[-1]) - np.maximum(places - side // 2, 0) + 1
        window = [side if k == axis else 1 for k in range(-x.ndim, 0)]
        sums = jax.lax.reduce_window(x, 0.0, jax.lax.add, window, (1,) * x.ndim, "SAME")
        x = sums / counts.astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    return x


def _group_mean(means: PerChannel, groups: int) -> PerChannel:
    """For each channel, its group's mean.

    A matmul broadcasts it, as `repeat` would be fused into the loop over pixels and divide each index.
    """
    n, c = means.shape
    members = np.eye(groups, dtype=np.float32).repeat(c // groups, axis=1)
    return jnp.dot(means.reshape(n, groups, -1).mean(-1), members, precision="highest")


def _over_pixels(values: PerChannel) -> Float[Array, "n 1 1 c"]:
    return values[:, None, None]


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4, 5))
def group_norm(
    x: Float[Array, "n h w c"], gain: PerChannel, offset: PerChannel, groups: int, epsilon: float, silu: bool
) -> Float[Array, "n h w c"]:
    """gain (x - mean) / deviation + offset, then SiLU if asked; computed in float32, returned in x's type."""
    return _forward(x, gain, offset, groups, epsilon, silu)[0]


@functools.partial(jax.jit, static_argnums=(3, 4, 5))  # So that it is traced once for each shape.
def _forward(
    x: Array, gain: Array, offset: Array, groups: int, epsilon: float, silu: bool
) -> tuple[Array, tuple[Array, ...]]:
    wide = x.astype(jnp.float32)
    mean = _group_mean(wide.mean((1, 2)), groups)
    centred = wide - _over_pixels(mean)
    if x.dtype == jnp.bfloat16:  # Both sums take one pass. Cancellation loses only digits that x lacks.
        variance = jnp.maximum(_group_mean(jnp.square(wide).mean((1, 2)), groups) - jnp.square(mean), 0)
    else:
        variance = _group_mean(jnp.square(centred).mean((1, 2)), groups)
    inverse = jax.lax.rsqrt(variance + epsilon)
    z = centred * _over_pixels(gain * inverse) + _over_pixels(offset)
    return (jax.nn.silu(z) if silu else z).astype(x.dtype), (x, mean, inverse, gain, offset)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _backward(
    groups: int, epsilon: float, silu: bool, saved: tuple[Array, ...], grad: Array
) -> tuple[Array, Array, Array]:
    # Without the barrier XLA reuses the forward pass's intermediate values, and holds them until here.
    x, mean, inverse, gain, offset = jax.lax.optimization_barrier(saved)
    pixels = x.shape[1] * x.shape[2]
    centred, grad = x.astype(jnp.float32) - _over_pixels(mean), grad.astype(jnp.float32)
    if silu:
        z = centred * _over_pixels(gain * inverse) + _over_pixels(offset)
        gate = jax.nn.sigmoid(z)
        grad = grad * gate * (1 + z * (1 - gate))
    offset_grad, gain_grad = grad.sum((1, 2)), (grad * centred).sum((1, 2)) * inverse
    through_mean = _group_mean(gain * offset_grad, groups) * inverse / pixels
    through_variance = _group_mean(gain * gain_grad, groups) * jnp.square(inverse) / pixels
    x_grad = (
        grad * _over_pixels(gain * inverse)
        - centred * _over_pixels(through_variance)
        - _over_pixels(through_mean)
    )
    return x_grad.astype(x.dtype), gain_grad, offset_grad


group_norm.defvjp(_forward, _backward)


@functools.partial(jax.checkpoint, static_argnums=(3, 4))
def pixel_norm(
    x: Float[Array, "n h w c"], gain: PerChannel, offset: PerChannel, epsilon: float, silu: bool
) -> Float[Array, "n h w c"]:
    """gain x / rms + offset, then SiLU if asked. The root mean square is over each pixel's own channels."""
    wide = x.astype(jnp.float32)
    unit = wide * jax.lax.rsqrt(jnp.square(wide).mean(-1, keepdims=True) + epsilon)
    z = unit * _over_pixels(gain) + _over_pixels(offset)
    return (jax.nn.silu(z) if silu else z).astype(x.dtype)
