"""A whole model: the codec that maps images to latents, the U-Net, and the process that it follows."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bbdm_jax.config.schema import Settings
from bbdm_jax.networks.cascade import Cascade, CascadeSpec
from bbdm_jax.networks.conv import BFLOAT16_WIDTH
from bbdm_jax.networks.layers import halve, pad_to_multiple
from bbdm_jax.networks.params import Params, bind
from bbdm_jax.networks.precision import gpus_lack_bfloat16, products_for
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.processes.cascade import CascadeProcess, Draws, Guess, Reading
from bbdm_jax.processes.choice import process_of
from bbdm_jax.processes.process import Network, Process
from bbdm_jax.system import cores


class CodecWeights(NamedTuple):
    """`vqgan` is empty for a pixel model.

    `statistics` holds source_mean, source_std, target_mean and target_std, each [channels], when latents
    are standardised. For a bridge from an estimate it holds what `data.statistics` finds.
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
        depth: the slices in a source, one after the other in its channels. The first is its own.
    """

    process: Process
    unet: UNetSpec
    codec: Codec
    source_input: str
    depth: int = 1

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
        own = source[..., : source.shape[-1] // self.depth]
        return Encoded(match_channels(own, self.unet.channels), context)

    def encode_source(self, weights: CodecWeights, images: Float[Array, "n h w c"]) -> Encoded:
        return self.encoded(weights.statistics, self.source_arrays(weights.vqgan, images))

    def decode_target(self, weights: CodecWeights, x: Array, shape: tuple[int, ...]) -> Array:
        if weights.statistics:
            x = x * weights.statistics["target_std"] + weights.statistics["target_mean"]
        return self.codec.decode(weights.vqgan, x, shape)

    def network(self, params: Params, encoded: Encoded) -> Network:
        """The U-Net as a process calls it."""

        def call(shown: Array, index: Array) -> Array:
            with products_for(self.codec.dtype):
                return bind(self.unet, params)(shown, index.reshape(-1), encoded.context, self.codec.dtype)

        return call

    def denoise(self, params: Params, x: Float[Array, "n h w c"], index: Array, encoded: Encoded) -> Array:
        """The predicted target."""
        return self.process.denoise(self.network(params, encoded), x, index, encoded.source)

    @property
    def cascade(self) -> CascadeProcess:
        """The process, if it `estimates`. Only such a model can `read`, `guess` and `draw`."""
        assert isinstance(self.process, CascadeProcess)
        return self.process

    def read(self, params: Params, statistics: Params, source: Float[Array, "n h w k"]) -> Reading:
        estimator = cast(Cascade, bind(self.unet, params)).estimator
        with products_for(self.codec.dtype):
            return Reading.of(
                estimator(self._standard(statistics, source), jnp.zeros(1), None, self.codec.dtype)
            )

    def guess(self, params: Params, statistics: Params, source: Float[Array, "n h w k"]) -> Guess:
        return self.read(params, statistics, source).guess(statistics["target_background"])

    def draw(
        self,
        params: Params,
        statistics: Params,
        index: Array,
        x: Array,
        source: Array,
        guess: Guess,
        noise: Draws,
    ) -> Draws:
        """A residual for each field of `noise`, from the posterior at x."""
        drawer = cast(Cascade, bind(self.unet, params)).drawer
        context = jnp.concatenate([self._standard(statistics, source), guess.shown()], -1)

        def call(shown: Array, index: Array, noise: Draws) -> Array:
            with products_for(self.codec.dtype):
                return drawer.draw(shown, index.reshape(-1), context, noise, self.codec.dtype)

        return self.cascade.draw(call, x, index, guess, noise)

    def _standard(self, statistics: Params, source: Array) -> Array:
        return standardise(
            {name: jnp.tile(row, self.depth) for name, row in statistics.items()}, "source", source
        )


def model_of(
    settings: Settings, source_channels: int, target_channels: int, vqgan: VQGANSpec | None
) -> Model:
    """The model of settings that leave nothing open. Every channel count is derived here."""
    codec = Codec(vqgan, settings.vqgan.before_quant_conv, dtype_of(settings, jax.default_backend()))
    source, depth = settings.model.source, max(settings.data.depth, 1)
    process = process_of(settings, vqgan is not None)
    concatenated = depth * codec.latent_channels(source_channels)
    context = {"none": 0, "concat": concatenated, "rescaler": source_channels}
    unet = (CascadeSpec if process.estimates else UNetSpec)(
        channels=codec.latent_channels(target_channels),
        context_channels=context[source],
        context_projection=settings.model.rescaler_channels if source == "rescaler" else 0,
        remat=settings.train.remat,
        **_shared_with(UNetSpec, settings.model),
    )
    return Model(process, unet, codec, source, depth)


def dtype_of(settings: Settings, platform: str) -> str:
    """The type of the hidden layers' products. `auto` is bfloat16 where the devices have units for it."""
    if settings.precision != "auto":
        return settings.precision
    if platform == "cpu":  # Several hosts must run one program, and their CPUs may differ.
        has_units = settings.cpu_bfloat16 and cores.have_bfloat16() and jax.process_count() == 1
        return "bfloat16" if has_units and settings.model.width >= BFLOAT16_WIDTH else "float32"
    return "float32" if platform == "gpu" and gpus_lack_bfloat16() else "bfloat16"


def vqgan_of(settings: Settings, channels: int) -> VQGANSpec:
    """The VQGAN that the settings describe. A checkpoint brings its own spec; only the factor must agree."""
    shape = _shared_with(VQGANSpec, settings.vqgan)
    return VQGANSpec(channels=channels, encoder_channels=settings.vqgan.latent_channels, **shape)


def _shared_with(spec: type, section: Any) -> dict[str, Any]:
    """The keys of a section that are named like fields of a network's spec."""
    return {name: value for name, value in vars(section).items() if name in spec.__annotations__}
