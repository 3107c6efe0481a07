"""Layers shared by the networks. Weights are float32; each layer computes in its input's type."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bbdm_jax.networks.conv import SAME, Padding, convolve
from bbdm_jax.networks.kernels import calls
from bbdm_jax.networks.norm import group_norm
from bbdm_jax.networks.params import Rng


def normal(shape: tuple[int, ...], deviation: float | None, rng: Rng) -> nnx.Param:
    """Normal weights, by default with variance 1 / fan-in."""
    if rng is None:
        return nnx.Param(jax.ShapeDtypeStruct(shape, np.float32))
    if deviation is None:
        deviation = math.prod(shape[:-1]) ** -0.5
    return nnx.Param(deviation * rng.standard_normal(shape, np.float32))


class Dense(nnx.Module):
    """A linear map of the last axis, which is also a 1x1 convolution."""

    def __init__(self, inputs: int, outputs: int, rng: Rng, deviation: float | None = None) -> None:
        self.kernel = normal((inputs, outputs), deviation, rng)
        self.bias = nnx.Param(np.zeros(outputs, np.float32))

    def __call__(self, x: Float[Array, "*batch i"]) -> Float[Array, "*batch o"]:
        kernel, bias = self.kernel[...], self.bias[...]
        if calls.can_map(x, len(bias)):
            return calls.dense(x, kernel, bias)
        return x @ kernel.astype(x.dtype) + bias.astype(x.dtype)


class Conv(nnx.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        rng: Rng,
        deviation: float | None = None,
        *,
        size: int = 3,
        stride: int = 1,
        padding: Padding = SAME,
    ) -> None:
        self.kernel = normal((size, size, inputs, outputs), deviation, rng)
        self.bias = nnx.Param(np.zeros(outputs, np.float32))
        self.stride, self.padding = stride, padding

    def __call__(
        self, x: Float[Array, "n h w i"], upsample: bool = False
    ) -> Float[Array, "n rows columns o"]:
        """With `upsample`, it is `self(upsample(x))` in at most 4/9 of the operations."""
        kernel, bias = jnp.asarray(self.kernel[...]), jnp.asarray(self.bias[...])
        return convolve(x, kernel, self.stride, self.padding, upsample, bias)


class GroupNorm(nnx.Module):
    def __init__(self, channels: int, groups: int, epsilon: float) -> None:
        self.scale = nnx.Param(np.ones(channels, np.float32))
        self.bias = nnx.Param(np.zeros(channels, np.float32))
        self.groups, self.epsilon = math.gcd(groups, channels), epsilon

    def __call__(
        self, x: Float[Array, "n h w c"], modulation: Float[Array, "#n 2*c"] | None = None, silu: bool = False
    ) -> Float[Array, "n h w c"]:
        """With `modulation` = [scale, shift], it is norm(x) (1 + scale) + shift. SiLU comes last."""
        if calls.can_normalise(x):
            return calls.normalise(
                x, self.scale[...], self.bias[...], modulation, self.groups, self.epsilon, silu
            )
        gain, offset = (jnp.broadcast_to(w[...], (len(x), x.shape[-1])) for w in (self.scale, self.bias))
        if modulation is not None:
            scale, shift = jnp.split(modulation.astype(jnp.float32), 2, axis=-1)
            gain, offset = gain * (1 + scale), offset * (1 + scale) + shift
        return group_norm(x, gain, offset, self.groups, self.epsilon, silu)


def upsample(x: Float[Array, "n h w c"]) -> Float[Array, "n 2*h 2*w c"]:
    n, h, w, c = x.shape
    return jnp.broadcast_to(x[:, :, None, :, None], (n, h, 2, w, 2, c)).reshape(n, 2 * h, 2 * w, c)


def halve(x: Float[Array, "n h w c"]) -> Float[Array, "n h//2 w//2 c"]:
    """The mean of each 2x2 block."""
    n, h, w, c = x.shape
    return x.reshape(n, h // 2, 2, w // 2, 2, c).mean((2, 4))


def pad_to_multiple(x: Float[Array, "n h w c"], multiple: int) -> Float[Array, "n rows columns c"]:
    """Repeat the bottom and right edges until `multiple` divides both sides."""
    rows, columns = -x.shape[1] % multiple, -x.shape[2] % multiple
    return jnp.pad(x, ((0, 0), (0, rows), (0, columns), (0, 0)), mode="edge") if rows or columns else x


def to_patches(x: Float[Array, "n h w c"], patch: int) -> Float[Array, "n rows columns depth"]:
    """Move each patch x patch block of pixels into the channels."""
    n, h, w, c = x.shape
    blocks = x.reshape(n, h // patch, patch, w // patch, patch, c)
    return blocks.swapaxes(2, 3).reshape(n, h // patch, w // patch, -1)


def from_patches(x: Float[Array, "n rows columns depth"], patch: int) -> Float[Array, "n h w c"]:
    n, rows, columns, _ = x.shape
    blocks = x.reshape(n, rows, columns, patch, patch, -1)
    return blocks.swapaxes(2, 3).reshape(n, rows * patch, columns * patch, -1)
