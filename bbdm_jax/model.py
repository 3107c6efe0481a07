"""A whole model: the codec that maps images to the bridge's space, and the U-Net that walks the bridge."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bbdm_jax.bridge import objectives
from bbdm_jax.bridge.schedule import Bridge, times
from bbdm_jax.networks.layers import halve, pad_to_multiple
from bbdm_jax.networks.params import Params, bind
from bbdm_jax.networks.precision import products_for
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec

SOURCE_INPUTS = ("none", "concat", "rescaler")


class CodecWeights(NamedTuple):
    """Both are empty for a pixel model.

    `statistics` holds source_mean, source_std, target_mean and target_std, each [channels],
    when latents are standardised.
    """

    vqgan: Params
    statistics: Params


class Encoded(NamedTuple):
    """A source as the bridge takes it: the bridge's far end, and the U-Net's second input if it has one."""

    source: Float[Any, "n h w c"]
    context: Float[Any, "n h w k"] | None


def match_channels(x: Float[Any, "n h w c"], channels: int) -> Float[Any, "n h w k"]:
    """Gain channels by repeating them in turn; lose them by averaging the repeats."""
    have = x.shape[-1]
    if channels == have:
        return x
    if channels > have:
        return x[..., np.arange(channels) % have]
    return jnp.stack([x[..., first::channels].mean(-1) for first in range(channels)], -1)


@dataclass(frozen=True)
class Codec:
    """Images to latents and back. Without a VQGAN, the latents are the pixels."""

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

    def encode(self, vqgan: Params, images: Float[Array, "n h w c"]) -> Float[Array, "n rows columns z"]:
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

    def round_trip(self, vqgan: Params, images: Float[Array, "n h w c"]) -> Float[Array, "n h w c"]:
        return self.decode(vqgan, self.encode(vqgan, images), images.shape[1:])


def standardise(statistics: Params, domain: str, latents: Array) -> Array:
    return (latents - statistics[f"{domain}_mean"]) / statistics[f"{domain}_std"] if statistics else latents


@dataclass(frozen=True)
class Model:
    """Everything about a model but its weights.

    Attributes:
        source_input: what the U-Net sees of the source: `none`, `concat` (its latent, or its pixels),
            or `rescaler` (the image halved down to the latent's size, as in the original).
        clip: keep each predicted target within [-1, 1] while sampling.
    """

    bridge: Bridge
    unet: UNetSpec
    codec: Codec
    source_input: str
    clip: bool

    def source_arrays(self, vqgan: Params, images: Float[Array, "n h w c"]) -> dict[str, Array]:
        """All that frozen weights make of source images, which is what the latent cache holds."""
        arrays = {"source": self.codec.encode(vqgan, images)}
        if self.source_input == "rescaler":
            halved = pad_to_multiple(images, self.codec.factor)
            while halved.shape[1:3] != arrays["source"].shape[1:3]:
                halved = halve(halved)
            arrays["halved"] = halved
        return arrays

    def encoded(self, statistics: Params, arrays: dict[str, Array]) -> Encoded:
        source = standardise(statistics, "source", arrays["source"])
        context = source if self.source_input == "concat" else arrays.get("halved")
        return Encoded(match_channels(source, self.unet.channels), context)

    def encode_source(self, weights: CodecWeights, images: Float[Array, "n h w c"]) -> Encoded:
        return self.encoded(weights.statistics, self.source_arrays(weights.vqgan, images))

    def decode_target(self, weights: CodecWeights, x: Array, shape: tuple[int, ...]) -> Array:
        if weights.statistics:
            x = x * weights.statistics["target_std"] + weights.statistics["target_mean"]
        return self.codec.decode(weights.vqgan, x, shape)

    def position(self, index: Int[Array, "*n"]) -> Float[Array, "rows 1 1 1"]:
        """m at `index`, shaped to broadcast over images."""
        return jnp.asarray(times(self.bridge), jnp.float32)[index].reshape(-1, 1, 1, 1)

    def predict(self, params: Params, x: Float[Array, "n h w c"], index: Array, encoded: Encoded) -> Array:
        """The network's answer to the bridge's objective, at one index or one for each example."""
        shown = objectives.network_input(self.bridge, x, encoded.source, self.position(index))
        with products_for(self.codec.dtype):
            return bind(self.unet, params)(shown, index.reshape(-1), encoded.context, self.codec.dtype)

    def denoise(self, params: Params, x: Float[Array, "n h w c"], index: Array, encoded: Encoded) -> Array:
        """The predicted target."""
        prediction = self.predict(params, x, index, encoded)
        target = objectives.predicted_target(self.bridge, prediction, x, encoded.source, self.position(index))
        return jnp.clip(target, -1, 1) if self.clip else target


def compute_type(precision: str) -> str:
    """The type that `precision` stands for here: `auto` is bfloat16 on accelerators, float32 on the CPU."""
    if precision != "auto":
        return precision
    return "float32" if jax.default_backend() == "cpu" else "bfloat16"
