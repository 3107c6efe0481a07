"""The codec: between images and the space that the bridge runs in, which is latents or the pixels."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bbdm_jax.config.schema import Settings
from bbdm_jax.networks.params import Params, bind
from bbdm_jax.networks.precision import products_for
from bbdm_jax.networks.vqgan import VQGANSpec


class CodecWeights(NamedTuple):
    """`vqgan` is empty for a pixel model. `statistics` are those that `Method.statistics` names."""

    vqgan: Params
    statistics: Params


def match_channels(x: Float[Any, "*shape c"], channels: int) -> Float[Any, "*shape k"]:
    """Adds channels by repeating them cyclically, or removes them by averaging those repeats."""
    have = x.shape[-1]
    if channels == have:
        return x
    if channels > have:
        return x[..., np.arange(channels) % have]
    return jnp.stack([x[..., first::channels].mean(-1) for first in range(channels)], -1)


@dataclass(frozen=True)
class Codec:
    """Images to latents and back. Without a VQGAN, the latents are the pixels.

    `dtype` is the type that all of the method's networks multiply in.
    """

    vqgan: VQGANSpec | None = None
    before_quant_conv: bool = False
    dtype: str = "float32"

    @property
    def factor(self) -> int:
        return self.vqgan.factor if self.vqgan else 1

    def latent_channels(self, image_channels: int) -> int:
        if self.vqgan is None:
            return image_channels
        return self.vqgan.encoder_channels if self.before_quant_conv else self.vqgan.latent_channels

    def encode(self, vqgan: Params, images: Float[Array, "n *space c"]) -> Float[Array, "n *reduced z"]:
        """Latents, neither quantized nor standardised."""
        if self.vqgan is None:
            return images
        images = match_channels(images, self.vqgan.channels)
        with products_for(self.dtype):
            return bind(self.vqgan, vqgan).encode(images, not self.before_quant_conv, self.dtype)

    def codes(self, vqgan: Params, latents: Float[Array, "n rows columns z"]) -> Int[Array, "n rows columns"]:
        assert self.vqgan
        network = bind(self.vqgan, vqgan)
        return network.nearest(network.project(latents) if self.before_quant_conv else latents)

    def decode(
        self, vqgan: Params, latents: Float[Array, "n rows columns z"], shape: tuple[int, ...]
    ) -> Float[Array, "n h w c"]:
        """Quantize, then decode to images of `shape` (height, width, channels)."""
        if self.vqgan is None:
            return latents
        network = bind(self.vqgan, vqgan)
        quantized = network.codebook[...][self.codes(vqgan, latents)]
        with products_for(self.dtype):
            images = network.decode(quantized, self.dtype)
        return match_channels(images[:, : shape[0], : shape[1]], shape[2])

    def decode_target(self, weights: CodecWeights, x: Array, shape: tuple[int, ...]) -> Array:
        """Like `decode`, for latents that may be standardised."""
        if weights.statistics:
            x = x * weights.statistics["target_std"] + weights.statistics["target_mean"]
        return self.decode(weights.vqgan, x, shape)

    def round_trip(self, vqgan: Params, images: Float[Array, "n h w c"]) -> Float[Array, "n h w c"]:
        return self.decode(vqgan, self.encode(vqgan, images), images.shape[1:])


def standardise(statistics: Params, domain: str, latents: Array) -> Array:
    return (latents - statistics[f"{domain}_mean"]) / statistics[f"{domain}_std"] if statistics else latents


def vqgan_of(settings: Settings, channels: int) -> VQGANSpec:
    """The VQGAN that the settings describe. A checkpoint brings its own spec; only the factor must agree."""
    shape = spec_fields(VQGANSpec, settings.vqgan)
    return VQGANSpec(channels=channels, encoder_channels=settings.vqgan.latent_channels, **shape)


def spec_fields(spec: type, section: Any) -> dict[str, Any]:
    """The keys of a config section that are also fields of a network's spec."""
    return {name: value for name, value in vars(section).items() if name in spec.__annotations__}
