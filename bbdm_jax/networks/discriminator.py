"""The patch discriminator that sharpens a VQGAN's reconstructions."""

import itertools
from dataclasses import dataclass

from flax import nnx
from jaxtyping import Array, Float

from bbdm_jax.networks.layers import Conv, Norm, pad_to_multiple
from bbdm_jax.networks.params import Rng
from bbdm_jax.networks.precision import in_float32


@dataclass(frozen=True)
class DiscriminatorSpec:
    channels: int = 3
    width: int = 64
    layers: int = 3

    def build(self, rng: Rng) -> "Discriminator":
        return Discriminator(self, rng)


class Discriminator(nnx.Module):
    """PatchGAN (Isola et al., 2017) with group norm, so no logit depends on the rest of the batch."""

    def __init__(self, spec: DiscriminatorSpec, rng: Rng) -> None:
        widths = [spec.width * 2**layer for layer in range(spec.layers)]
        self.conv_in = Conv(spec.channels, spec.width, rng, size=4, stride=2)
        self.convs = nnx.List([Conv(i, o, rng, size=4, stride=2) for i, o in itertools.pairwise(widths)])
        self.norms = nnx.List([Norm(c, 8, 1e-5) for c in widths[1:]])
        self.conv_out = Conv(widths[-1], 1, rng)
        self.stride = 2**spec.layers

    def __call__(self, images: Float[Array, "n h w c"], dtype: str = "float32") -> Float[Array, "n patches"]:
        """A logit for each patch: positive for real."""
        h = nnx.leaky_relu(in_float32(self.conv_in, pad_to_multiple(images, self.stride)), 0.2).astype(dtype)
        for conv, norm in zip(self.convs, self.norms, strict=True):
            h = nnx.leaky_relu(norm(conv(h)), 0.2)
        return in_float32(self.conv_out, h).reshape(len(images), -1)
