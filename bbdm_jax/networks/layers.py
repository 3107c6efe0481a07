"""Layers shared by the networks. Weights are float32; each layer computes in its input's type.

They take images [n, h, w, c] or volumes [n, d, h, w, c].
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bbdm_jax.networks.conv import SAME, Padding, convolve, convolve_volume
from bbdm_jax.networks.kernels import calls
from bbdm_jax.networks.norm import group_norm, pixel_norm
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
    """With `slices` = 3 it convolves across a volume's slices, and else each slice by itself."""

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
        slices: int = 1,
    ) -> None:
        self.kernel = normal((*[slices] * (slices > 1), size, size, inputs, outputs), deviation, rng)
        self.bias = nnx.Param(np.zeros(outputs, np.float32))
        self.stride, self.padding = stride, padding

    def __call__(
        self, x: Float[Array, "*batch h w i"], upsample: bool = False
    ) -> Float[Array, "*batch rows columns o"]:
        """With `upsample`, it is `self(upsample(x))` in at most 4/9 of the operations."""
        kernel, bias = jnp.asarray(self.kernel[...]), jnp.asarray(self.bias[...])
        if kernel.ndim == 5:
            return convolve_volume(x, kernel, upsample, bias)
        return by_slice(lambda x: convolve(x, kernel, self.stride, self.padding, upsample, bias), x)


class Norm(nnx.Module):
    """Group normalisation. With no `groups`, each pixel is divided by its channels' root mean square."""

    def __init__(self, channels: int, groups: int, epsilon: float) -> None:
        self.scale = nnx.Param(np.ones(channels, np.float32))
        self.bias = nnx.Param(np.zeros(channels, np.float32))
        self.groups, self.epsilon = groups and math.gcd(groups, channels), epsilon

    def __call__(
        self,
        x: Float[Array, "n *space c"],
        modulation: Float[Array, "#n 2*c"] | None = None,
        silu: bool = False,
    ) -> Float[Array, "n *space c"]:
        """With `modulation` = [scale, shift], it is norm(x) (1 + scale) + shift. SiLU comes last."""
        return self._of_images(x.reshape(len(x), -1, *x.shape[-2:]), modulation, silu).reshape(x.shape)

    def _of_images(self, x: Array, modulation: Array | None, silu: bool) -> Array:
        if calls.can_normalise(x):
            return calls.normalise(
                x, self.scale[...], self.bias[...], modulation, self.groups, self.epsilon, silu
            )
        gain, offset = (jnp.broadcast_to(w[...], (len(x), x.shape[-1])) for w in (self.scale, self.bias))
        if modulation is not None:
            scale, shift = jnp.split(modulation.astype(jnp.float32), 2, axis=-1)
            gain, offset = gain * (1 + scale), offset * (1 + scale) + shift
        if not self.groups:
            return pixel_norm(x, gain, offset, self.epsilon, silu)
        return group_norm(x, gain, offset, self.groups, self.epsilon, silu)


def by_slice(
    function: Callable[[Array], Array], x: Float[Array, "*batch h w i"]
) -> Float[Array, "*batch rows columns o"]:
    """A function of a batch of images, on every slice of a batch of volumes."""
    y = function(x.reshape(-1, *x.shape[-3:]))
    return y.reshape(*x.shape[:-3], *y.shape[1:])


def upsample(x: Float[Array, "*batch h w c"], factor: int = 2) -> Float[Array, "*batch rows columns c"]:
    *batch, h, w, c = x.shape
    blocks = jnp.broadcast_to(x[..., None, :, None, :], (*batch, h, factor, w, factor, c))
    return blocks.reshape(*batch, factor * h, factor * w, c)


def halve(x: Float[Array, "*batch h w c"]) -> Float[Array, "*batch h//2 w//2 c"]:
    """The mean of each 2x2 block."""
    *batch, h, w, c = x.shape
    return x.reshape(*batch, h // 2, 2, w // 2, 2, c).mean((-4, -2))


def pool_slices(x: Float[Array, "n *space c"], stride: int) -> Float[Array, "n *pooled c"]:
    """The mean of every `stride` slices."""
    return x if stride == 1 else x.reshape(len(x), -1, stride, *x.shape[2:]).mean(2)


def repeat_slices(x: Float[Array, "n *space c"], stride: int) -> Float[Array, "n *repeated c"]:
    return x if stride == 1 else jnp.repeat(x, stride, 1)


def pad_to_multiple(
    x: Float[Array, "*batch c"], multiples: int | tuple[int, ...], mode: str = "edge"
) -> Float[Array, "*padded c"]:
    """Pad each spatial axis at its end, until its multiple divides it. One number is for rows and columns."""
    multiples = (multiples, multiples) if isinstance(multiples, int) else multiples
    sides = zip(x.shape[-1 - len(multiples) : -1], multiples, strict=True)
    padding = [(0, -side % multiple) for side, multiple in sides]
    if not any(after for _, after in padding):
        return x
    return jnp.pad(x, [*[(0, 0)] * (x.ndim - 1 - len(padding)), *padding, (0, 0)], mode=mode)


def to_patches(x: Float[Array, "*batch h w c"], patch: int) -> Float[Array, "*batch rows columns depth"]:
    """Move each patch x patch block of pixels into the channels."""
    *batch, h, w, c = x.shape
    blocks = x.reshape(*batch, h // patch, patch, w // patch, patch, c)
    return blocks.swapaxes(-4, -3).reshape(*batch, h // patch, w // patch, -1)


def from_patches(x: Float[Array, "*batch rows columns depth"], patch: int) -> Float[Array, "*batch h w c"]:
    *batch, rows, columns, _ = x.shape
    blocks = x.reshape(*batch, rows, columns, patch, patch, -1)
    return blocks.swapaxes(-4, -3).reshape(*batch, rows * patch, columns * patch, -1)
