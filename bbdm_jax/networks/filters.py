"""A learnt linear filter, which is a weighted sum of blurred copies of its input.

The exact posterior sample of a Gaussian residual is a linear filter of the state and of the noise. A U-Net is
slow to learn that, above all across slices, and meanwhile lets white noise through.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from bbdm_jax.networks.layers import Dense
from bbdm_jax.networks.params import Rng

_RATE = 0.1  # Scales the weights, and so their steps.


class Filter(nnx.Module):
    """Each channel has its own weights, which depend on the time. They start at zero.

    Each of the `octaves` blurs in-plane over twice the distance of the last. With `across`, every copy is
    also taken from the adjacent slices.
    """

    def __init__(self, channels: int, octaves: int, time_width: int, rng: Rng, across: bool = False) -> None:
        self.octaves, self.parts = octaves, 1 + across
        self.weights = Dense(time_width, self.parts * (octaves + 1) * channels, rng, 0.0)

    def __call__(
        self, x: Float[Array, "n *space c"], time: Float[Array, "n t"]
    ) -> Float[Array, "n *space c"]:
        shape = len(time), *[1] * (x.ndim - 2), self.parts, self.octaves + 1, x.shape[-1]
        weights = _RATE * self.weights(time).astype(x.dtype).reshape(shape)
        copies, taps = [x], np.ones(1)
        for distance in (2**k for k in range(self.octaves)):
            for axis in (-3, -2):
                x = (2 * x + _adjacent(x, axis, distance)) / 4
            taps = np.convolve(taps, np.kron([1, 2, 1], np.eye(distance)[0]) / 4)
            copies.append(x / float(taps @ taps))  # White noise keeps its variance.
        sums = [
            functools.reduce(jnp.add, (weights[..., part, k, :] * copy for k, copy in enumerate(copies)))
            for part in range(self.parts)
        ]
        return sums[0] + _adjacent(sums[1], -4, 1) if sums[1:] else sums[0]


def _adjacent(x: Float[Array, "*shape"], axis: int, distance: int) -> Float[Array, "*shape"]:
    """The sum of the values at that distance on either side. Beyond the edge they are zero, their mean."""
    padded = jnp.pad(x, [(distance, distance) if k == axis else (0, 0) for k in range(-x.ndim, 0)])
    part = functools.partial(jax.lax.slice_in_dim, padded, axis=axis)
    return part(0, -2 * distance) + part(2 * distance, None)
