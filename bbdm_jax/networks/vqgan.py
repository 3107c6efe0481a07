"""The VQGAN of latent diffusion (Rombach et al., 2022): encoder, codebook and decoder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from bbdm_jax.networks.attention import AttentionShape, attend
from bbdm_jax.networks.layers import Conv, Dense, Norm, from_patches, normal, pad_to_multiple, to_patches
from bbdm_jax.networks.params import Rng
from bbdm_jax.networks.precision import in_float32

EPSILON = 1e-6
SEARCH_DISTANCES = 2**22
"""How many latent-to-code distances the codebook search holds at once."""


@dataclass(frozen=True)
class VQGANSpec:
    """The defaults are LDM's f4 network.

    Attributes:
        channels: of the images.
        attention: downsampling factors (2^level) whose levels attend. The middle always does.
        encoder_channels: of the encoder's output, before `quant_conv` (LDM's z_channels).
        latent_channels: of the codes (LDM's embed_dim).
        patch: side of the pixel blocks that are moved into channels before the first convolution.
    """

    channels: int = 3
    width: int = 128
    multipliers: tuple[int, ...] = (1, 2, 4)
    blocks: int = 2
    attention: tuple[int, ...] = ()
    encoder_channels: int = 3
    latent_channels: int = 3
    codes: int = 8192
    groups: int = 32
    patch: int = 1

    @property
    def factor(self) -> int:
        """Pixels per latent, along each side."""
        return self.patch * 2 ** (len(self.multipliers) - 1)

    def attention_layers(self, size: Sequence[int]) -> list[AttentionShape]:
        """The attention layers' shapes to encode and decode this size. The middle blocks' come first."""

        def at(level: int) -> AttentionShape:
            sides = (math.ceil(side / self.factor) * self.factor // (self.patch << level) for side in size)
            return AttentionShape(math.prod(sides), 1, self.width * self.multipliers[level])

        levels = range(len(self.multipliers))
        attending = [at(level) for level in levels if 2**level in self.attention]
        return [at(levels[-1])] * 2 + attending * (2 * self.blocks + 1)

    def build(self, rng: Rng) -> "VQGAN":
        return VQGAN(self, rng)


class SelfAttention(nnx.Module):
    def __init__(self, spec: VQGANSpec, channels: int, rng: Rng) -> None:
        self.norm = Norm(channels, spec.groups, EPSILON)
        self.q, self.k, self.v = (Dense(channels, channels, rng) for _ in range(3))
        self.out = Dense(channels, channels, rng, 0.0)

    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h w c"]:
        h = self.norm(x).reshape(len(x), -1, 1, x.shape[-1])
        return x + self.out(attend(self.q(h), self.k(h), self.v(h)).reshape(x.shape))


class Block(nnx.Module):
    def __init__(self, spec: VQGANSpec, inputs: int, outputs: int, rng: Rng, attends: bool) -> None:
        self.norm1 = Norm(inputs, spec.groups, EPSILON)
        self.conv1 = Conv(inputs, outputs, rng)
        self.norm2 = Norm(outputs, spec.groups, EPSILON)
        self.conv2 = Conv(outputs, outputs, rng, 0.0)
        self.skip = Dense(inputs, outputs, rng) if inputs != outputs else None
        self.attention = SelfAttention(spec, outputs, rng) if attends else None

    def __call__(self, x: Float[Array, "n h w i"]) -> Float[Array, "n h w o"]:
        h = self.conv2(self.norm2(self.conv1(self.norm1(x, silu=True)), silu=True))
        x = h + (x if self.skip is None else self.skip(x))
        return x if self.attention is None else self.attention(x)


def _level(spec: VQGANSpec, level: int, inputs: int, blocks: int, rng: Rng) -> nnx.List:
    outputs, attends = spec.width * spec.multipliers[level], 2**level in spec.attention
    return nnx.List([Block(spec, outputs if i else inputs, outputs, rng, attends) for i in range(blocks)])


def _middle(spec: VQGANSpec, channels: int, rng: Rng) -> nnx.List:
    return nnx.List([Block(spec, channels, channels, rng, attends) for attends in (True, False)])


class Encoder(nnx.Module):
    def __init__(self, spec: VQGANSpec, rng: Rng) -> None:
        widths = [spec.width * factor for factor in spec.multipliers]
        inputs = [spec.width, *widths[:-1]]
        self.conv_in = Conv(spec.channels * spec.patch**2, spec.width, rng)
        self.levels = nnx.List([_level(spec, level, c, spec.blocks, rng) for level, c in enumerate(inputs)])
        self.downsample = nnx.List([Conv(c, c, rng, stride=2, padding=((0, 1), (0, 1))) for c in widths[:-1]])
        self.middle = _middle(spec, widths[-1], rng)
        self.norm_out = Norm(widths[-1], spec.groups, EPSILON)
        self.conv_out = Conv(widths[-1], spec.encoder_channels, rng)

    def __call__(self, x: Float[Array, "n h w c"], dtype: str) -> Float[Array, "n rows columns z"]:
        h = in_float32(self.conv_in, x).astype(dtype)
        for level, blocks in enumerate(self.levels):
            if level:
                h = self.downsample[level - 1](h)
            for block in blocks:
                h = block(h)
        for block in self.middle:
            h = block(h)
        return in_float32(self.conv_out, self.norm_out(h, silu=True))


class Decoder(nnx.Module):
    """Levels are numbered finest first. `upsample[i]` leads from level i + 1 to level i."""

    def __init__(self, spec: VQGANSpec, rng: Rng) -> None:
        widths = [spec.width * factor for factor in spec.multipliers]
        inputs = [*widths[1:], widths[-1]]
        self.conv_in = Conv(spec.encoder_channels, widths[-1], rng)
        self.middle = _middle(spec, widths[-1], rng)
        self.levels = nnx.List(
            [_level(spec, level, c, spec.blocks + 1, rng) for level, c in enumerate(inputs)]
        )
        self.upsample = nnx.List([Conv(c, c, rng) for c in widths[1:]])
        self.norm_out = Norm(widths[0], spec.groups, EPSILON)
        self.conv_out = Conv(widths[0], spec.channels * spec.patch**2, rng)

    def features(self, z: Float[Array, "n rows columns z"], dtype: str) -> Float[Array, "n h w c"]:
        """Everything but `conv_out`."""
        h = in_float32(self.conv_in, z).astype(dtype)
        for block in self.middle:
            h = block(h)
        for level in reversed(range(len(self.levels))):
            for block in self.levels[level]:
                h = block(h)
            if level:
                h = self.upsample[level - 1](h, upsample=True)
        return self.norm_out(h, silu=True)


class VQGAN(nnx.Module):
    """The hidden layers compute in `dtype`. Images, latents and the layers that touch them are float32."""

    def __init__(self, spec: VQGANSpec, rng: Rng) -> None:
        self.spec = spec
        self.encoder, self.decoder = Encoder(spec, rng), Decoder(spec, rng)
        self.quant_conv = Dense(spec.encoder_channels, spec.latent_channels, rng)
        self.post_quant_conv = Dense(spec.latent_channels, spec.encoder_channels, rng)
        self.codebook = normal((spec.codes, spec.latent_channels), 1.0, rng)

    def encode(
        self, images: Float[Array, "n h w c"], project: bool = True, dtype: str = "float32"
    ) -> Float[Array, "n rows columns z"]:
        """Unquantized latents; without `project`, as they are before `quant_conv`."""
        patches = to_patches(pad_to_multiple(images, self.spec.factor), self.spec.patch)
        z = self.encoder(patches, dtype)
        return self.project(z) if project else z

    def project(self, z: Float[Array, "*batch z"]) -> Float[Array, "*batch code"]:
        return in_float32(self.quant_conv, z)

    def nearest(self, z: Float[Array, "*batch z"]) -> Int[Array, "*batch"]:
        """The index of each latent's nearest code, in memory that does not grow with the image."""
        codebook = self.codebook[...]
        half_norms = jnp.square(codebook).sum(1) / 2

        def search(latent: Array) -> Array:
            return jnp.argmin(half_norms - jnp.dot(codebook, latent, precision="highest"))

        latents = jax.lax.stop_gradient(z).reshape(-1, z.shape[-1])
        chunk = min(len(latents), max(1, SEARCH_DISTANCES // len(codebook)))
        return jax.lax.map(search, latents, batch_size=chunk).reshape(z.shape[:-1])

    def decode(
        self, quantized: Float[Array, "n rows columns z"], dtype: str = "float32"
    ) -> Float[Array, "n h w c"]:
        return self.images(self.features(quantized, dtype))

    def features(self, quantized: Float[Array, "n rows columns z"], dtype: str) -> Float[Array, "n h w f"]:
        """Decoding up to the last layer, which is `images`."""
        return self.decoder.features(in_float32(self.post_quant_conv, quantized), dtype)

    def images(self, features: Float[Array, "n rows columns f"]) -> Float[Array, "n h w c"]:
        return from_patches(in_float32(self.decoder.conv_out, features), self.spec.patch)
