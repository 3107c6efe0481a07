"""The residual bridge's two U-Nets: the estimator of the target and its error, and the generator."""

import dataclasses
import math
from dataclasses import dataclass

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Real

from bbdm_jax.networks.filters import Filter
from bbdm_jax.networks.layers import Dense, halve, normal, pad_to_multiple, pool_slices, to_patches
from bbdm_jax.networks.params import Rng
from bbdm_jax.networks.unet import UNet, UNetSpec

NOISE_GAIN = 0.3
ANCHOR = 1.5
"""The standard deviation of the estimator's first biases. Normalisation keeps only the direction of the
features, so brightness has to be read against a fixed reference."""


@dataclass(frozen=True)
class ResidualSpec(UNetSpec):
    """The shape of both U-Nets. `channels` are the target's, and `context_channels` the source's.

    `octaves` are those of the generator's filters. With 0 it has none. `bounds` is how many pairs of them
    the estimator gives.
    """

    octaves: int = 0
    bounds: int = 0

    def build(self, rng: Rng) -> "ResidualNetworks":  # type: ignore[override]
        return ResidualNetworks(self, rng)


class Generator(UNet):
    """A U-Net whose decoder takes noise at every level. Several samples share one pass of the encoder.

    It gives a residual, and gates for the state and the noise. The residual includes a `Filter` of each.
    In 3-D the noise has a second half, which is smooth across slices. The coarser levels take only that,
    since white noise that is pooled within a tile would change abruptly between tiles.
    """

    def __init__(self, spec: ResidualSpec, rng: Rng) -> None:
        super().__init__(spec, rng, outputs=3 * spec.channels, fine_inputs=spec.channels)
        depth = spec.channels * spec.patch**2
        deviation = NOISE_GAIN / math.sqrt(depth)
        widths = [spec.width * factor for factor in (*spec.multipliers[1:], spec.multipliers[-1])]
        self.noise_in = nnx.List([Dense(depth, width, rng, deviation) for width in widths])
        self.noise_overall = Dense(depth, 4 * spec.width, rng, deviation)
        across = [True, True, False] if spec.slice_kernels else [False, False]
        self.filters = nnx.List(
            [Filter(spec.channels, spec.octaves, 4 * spec.width, rng, own) for own in across if spec.octaves]
        )

    def generate(
        self,
        x: Float[Array, "n *space c"],
        index: Real[Array, " #n"],
        context: Float[Array, "n *space k"],
        noise: Float[Array, "samples n *space halves*c"],
        dtype: str,
    ) -> Float[Array, "samples n *space heads"]:
        (samples, n, *space, _), spec = noise.shape, self.spec
        time = self.embed(jnp.broadcast_to(index, n), dtype)
        given = pad_to_multiple(jnp.concatenate([x, context], -1), spec.strides)
        h, skips = self.descend(given, time)
        halves = jnp.split(noise.reshape(-1, *noise.shape[2:]), noise.shape[-1] // spec.channels, -1)
        h, time, given, x, *skips = (jnp.concatenate([one] * samples) for one in (h, time, given, x, *skips))
        filtered = [own(field, time) for own, field in zip(self.filters, (x, *halves), strict=False)]

        # Sums in a plane are scaled to unit variance. Padding is zero, since repeated noise would add up.
        white, smooth = (pad_to_multiple(halves[k], spec.strides, "constant") for k in (0, -1))
        fields, coarse = [to_patches(white, spec.patch)], to_patches(smooth, spec.patch)
        for level in range(1, len(self.noise_in)):
            fields.append(coarse := 2 * halve(pool_slices(coarse, spec.across_slices(level)[1])))
        overall = coarse.sum((-3, -2)) / math.sqrt(math.prod(coarse.shape[-3:-1]))
        overall = overall.mean(1) if spec.slice_kernels else overall
        added = [layer(field.astype(dtype)) for layer, field in zip(self.noise_in, fields, strict=True)]
        time, fine = time + self.noise_overall(overall.astype(dtype)), jnp.concatenate([given, white], -1)
        outputs = self.ascend(h, skips, time, fine, added)[:, *map(slice, space)]
        outputs = outputs.at[..., : spec.channels].add(sum(filtered)) if filtered else outputs
        return outputs.reshape(samples, n, *space, -1)


class ResidualNetworks(nnx.Module):
    def __init__(self, spec: ResidualSpec, rng: Rng) -> None:
        source, target = spec.context_channels, spec.channels
        in_plane = dataclasses.replace(spec, slice_kernels=(), slice_strides=())
        heads = (3 + 2 * spec.bounds) * target
        self.estimator = UNet(dataclasses.replace(in_plane, channels=source, context_channels=0), rng, heads)
        self.estimator.conv_in.bias = normal((spec.width,), ANCHOR, rng)
        self.drawer = Generator(dataclasses.replace(spec, context_channels=source + 2 * target), rng)

    @property
    def generator(self) -> Generator:
        """Checkpoints store its weights as `drawer.*`."""
        return self.drawer
