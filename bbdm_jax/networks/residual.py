"""The residual bridge's two U-Nets: the estimator of the target and its error, and the generator."""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Real

from bbdm_jax.networks.layers import Dense, halve, normal, to_patches
from bbdm_jax.networks.params import Rng
from bbdm_jax.networks.unet import UNet, UNetSpec

NOISE_GAIN = 0.3
ANCHOR = 1.5
"""The standard deviation of the estimator's first biases. Group normalisation divides by a tile's contrast,
so without a fixed reference a dim, uniform tile looks like a bright one."""


@dataclass(frozen=True)
class ResidualSpec(UNetSpec):
    """The shape of both U-Nets. `channels` are the target's, and `context_channels` the source's."""

    def build(self, rng: Rng) -> "ResidualNetworks":  # type: ignore[override]
        return ResidualNetworks(self, rng)


class Generator(UNet):
    """A U-Net whose decoder takes noise at every level. Several samples share one pass of the encoder."""

    def __init__(self, spec: UNetSpec, rng: Rng) -> None:
        super().__init__(spec, rng, outputs=3 * spec.channels)
        depth = spec.channels * spec.patch**2
        deviation = NOISE_GAIN / math.sqrt(depth)
        widths = [spec.width * factor for factor in (*spec.multipliers[1:], spec.multipliers[-1])]
        self.noise_in = nnx.List([Dense(depth, width, rng, deviation) for width in widths])
        self.noise_overall = Dense(depth, 4 * spec.width, rng, deviation)

    def generate(
        self,
        x: Float[Array, "n h w c"],
        index: Real[Array, " #n"],
        context: Float[Array, "n h w k"],
        noise: Float[Array, "samples n h w c"],
        dtype: str,
    ) -> Float[Array, "samples n h w 3*c"]:
        samples, n, height, width, _ = noise.shape
        time = self.embed(jnp.broadcast_to(index, n), dtype)
        h, skips = self.descend(jnp.concatenate([x, context], -1), time)
        h, time, *skips = (jnp.concatenate([shared] * samples) for shared in (h, time, *skips))

        # Sums are scaled to unit variance. Padding is zero, since repeated noise would add up.
        padding = [(0, -side % self.spec.stride) for side in (height, width)]
        flat = jnp.pad(noise.reshape(-1, *noise.shape[2:]), [(0, 0), *padding, (0, 0)])
        fields = [to_patches(flat, self.spec.patch)]
        while len(fields) < len(self.noise_in):
            fields.append(2 * halve(fields[-1]))
        overall = fields[-1].sum((1, 2)) / math.sqrt(math.prod(fields[-1].shape[1:3]))
        added = [layer(field.astype(dtype)) for layer, field in zip(self.noise_in, fields, strict=True)]
        outputs = self.ascend(h, skips, time + self.noise_overall(overall.astype(dtype)), added)
        return outputs[:, :height, :width].reshape(samples, n, height, width, -1)


class ResidualNetworks(nnx.Module):
    def __init__(self, spec: ResidualSpec, rng: Rng) -> None:
        source, target = spec.context_channels, spec.channels
        self.estimator = UNet(dataclasses.replace(spec, channels=source, context_channels=0), rng, 3 * target)
        self.estimator.conv_in.bias = normal((spec.width,), ANCHOR, rng)
        self.drawer = Generator(dataclasses.replace(spec, context_channels=source + 2 * target), rng)

    @property
    def generator(self) -> Generator:
        """Checkpoints store its weights as `drawer.*`."""
        return self.drawer
