"""The ADM U-Net (Dhariwal and Nichol, 2021), with scale-shift norm and residual blocks that resample.

With kernels that span slices it is 3-D, and takes volumes [n, d, h, w, c] in place of images [n, h, w, c].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Real

from bbdm_jax.networks.attention import AttentionShape, attend
from bbdm_jax.networks.layers import (
    Conv,
    Dense,
    Norm,
    from_patches,
    halve,
    normal,
    pad_to_multiple,
    pool_slices,
    repeat_slices,
    to_patches,
    upsample,
)
from bbdm_jax.networks.params import Rng
from bbdm_jax.networks.precision import in_float32

EPSILON = 1e-5
FINE_WIDTH = 16


@dataclass(frozen=True)
class UNetSpec:
    """The defaults are the paper's f4 network.

    Attributes:
        channels: of the bridge's state, and of the output.
        context_channels: of the second input, which is concatenated after the state; 0 for none.
        context_projection: if not 0, a bias-free 1x1 convolution first maps the context to this many.
        attention: downsampling factors whose levels attend. The middle block always does.
        patch: side of the pixel blocks that are moved into channels before the first convolution.
        init: `zero` starts every residual branch and the output at zero; `original` draws N(0, 0.02).
        remat: recompute each block in the backward pass, to save memory.
        norm: `group`, or `pixel`, which takes no statistics over the image.
        output: how blocks of `patch` become pixels again. `shuffle` gives each pixel of a block its own
            weights, which leaves a grid. `resize` enlarges the features, and adds the input's fine detail.
        slice_kernels: for each level of a 3-D network, how many slices a block's first convolution spans.
        slice_strides: for each such level, how many of the previous level's slices are pooled into one.
    """

    channels: int = 3
    context_channels: int = 0
    context_projection: int = 0
    width: int = 128
    multipliers: tuple[int, ...] = (1, 4, 8)
    blocks: int = 2
    attention: tuple[int, ...] = ()
    head_channels: int = 64
    groups: int = 32
    patch: int = 1
    init: str = "original"
    remat: bool = False
    norm: str = "group"
    output: str = "shuffle"
    slice_kernels: tuple[int, ...] = ()
    slice_strides: tuple[int, ...] = ()

    @property
    def stride(self) -> int:
        return self.patch * 2 ** (len(self.multipliers) - 1)

    @property
    def strides(self) -> tuple[int, ...]:
        """The deepest level's stride along each spatial axis."""
        return (*[math.prod(self.slice_strides)] * bool(self.slice_strides), self.stride, self.stride)

    def across_slices(self, level: int) -> tuple[int, int]:
        """A level's kernel size and stride across slices."""
        return (self.slice_kernels[level], self.slice_strides[level]) if self.slice_kernels else (1, 1)

    def normalisation(self, channels: int) -> Norm:
        return Norm(channels, 0 if self.norm == "pixel" else self.groups, EPSILON)

    @property
    def deviations(self) -> tuple[float | None, float]:
        """The standard deviation of the initial weights: for ordinary layers, and for a branch's last."""
        return (0.02, 0.02) if self.init == "original" else (None, 0.0)

    def attention_layers(self, size: Sequence[int]) -> list[AttentionShape]:
        """The attention layers' shapes for an input of this size. The middle block's comes first."""

        def at(level: int) -> AttentionShape:
            steps = math.prod(self.slice_strides[: level + 1]), self.patch << level, self.patch << level
            axes = zip(size[::-1], self.strides[::-1], steps[::-1], strict=False)
            sides = (math.ceil(side / stride) * stride // step for side, stride, step in axes)
            channels = self.width * self.multipliers[level]
            depth = math.gcd(self.head_channels, channels)
            return AttentionShape(math.prod(sides), channels // depth, depth)

        levels = range(len(self.multipliers))
        attending = [at(level) for level in levels if 2**level in self.attention]
        return [at(levels[-1]), *attending * (2 * self.blocks + 1)]

    def build(self, rng: Rng) -> "UNet":
        return UNet(self, rng)


def time_features(index: Real[Array, " n"], width: int) -> Float[Array, "n width"]:
    """[cos, sin] of index * 10000^(-i / half)."""
    half = width // 2
    angles = index.astype(jnp.float32)[:, None] * jnp.exp(-math.log(10000) * jnp.arange(half) / half)
    return jnp.pad(jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], -1), ((0, 0), (0, width % 2)))


class SelfAttention(nnx.Module):
    def __init__(self, spec: UNetSpec, channels: int, rng: Rng) -> None:
        std, last_std = spec.deviations
        self.norm = spec.normalisation(channels)
        self.qkv = Dense(channels, 3 * channels, rng, std)
        self.out = Dense(channels, channels, rng, last_std)
        self.depth = math.gcd(spec.head_channels, channels)

    def __call__(self, x: Float[Array, "n *space c"]) -> Float[Array, "n *space c"]:
        n, *space, _ = x.shape
        # The projection is laid out head by head, with q, k and v inside each head.
        q, k, v = jnp.split(
            self.qkv(self.norm(x)).reshape(n, math.prod(space), -1, 3 * self.depth), 3, axis=-1
        )
        return x + self.out(attend(q, k, v).reshape(x.shape))


class Block(nnx.Module):
    """A residual block that may halve (`down`) or double (`up`) its input, and may attend afterwards.

    `level` is the one that it gives its output to.
    """

    def __init__(
        self,
        spec: UNetSpec,
        inputs: int,
        outputs: int,
        rng: Rng,
        resample: str = "",
        attends: bool = False,
        level: int = 0,
    ) -> None:
        std, last_std = spec.deviations
        self.slice_stride = spec.across_slices(level + (resample == "up"))[1]
        self.norm1 = spec.normalisation(inputs)
        self.conv1 = Conv(inputs, outputs, rng, std, slices=spec.across_slices(level)[0])
        self.time = Dense(4 * spec.width, 2 * outputs, rng, last_std)
        self.norm2 = spec.normalisation(outputs)
        self.conv2 = Conv(outputs, outputs, rng, last_std)
        self.skip = Dense(inputs, outputs, rng, std) if inputs != outputs else None
        self.attention = SelfAttention(spec, outputs, rng) if attends else None
        self.resample = resample

    def __call__(
        self, x: Float[Array, "n *space i"], time: Float[Array, "#n t"]
    ) -> Float[Array, "n *resampled o"]:
        h = self.norm1(x, silu=True)
        if self.resample == "up":
            x, h = (repeat_slices(y, self.slice_stride) for y in (x, h))
            x, h = upsample(x), self.conv1(h, upsample=True)
        elif self.resample == "down":
            x, h = (pool_slices(y, self.slice_stride) for y in (x, h))
            x, h = halve(x), self.conv1(halve(h))
        else:
            h = self.conv1(h)
        h = self.conv2(self.norm2(h, self.time(time), silu=True))
        x = h + (x if self.skip is None else self.skip(x))
        return x if self.attention is None else self.attention(x)


class UNet(nnx.Module):
    def __init__(self, spec: UNetSpec, rng: Rng, outputs: int = 0, fine_inputs: int = 0) -> None:
        """`outputs` are by default the state's channels. `fine_inputs` are further ones for `ascend`."""
        std, last_std = spec.deviations
        width, area, out_channels = spec.width, spec.patch**2, outputs or spec.channels
        self.spec = spec
        projection = (spec.context_channels, spec.context_projection)
        self.projection = normal(projection, std, rng) if spec.context_projection else None
        self.time1 = Dense(width, 4 * width, rng, std)
        self.time2 = Dense(4 * width, 4 * width, rng, std)
        inputs = spec.channels + (spec.context_projection or spec.context_channels)
        self.conv_in = Conv(inputs * area, width, rng, std)

        levels = [
            (width * factor, 2**level in spec.attention) for level, factor in enumerate(spec.multipliers)
        ]
        down, skips, channels = [], [width], width
        for level, (outputs, attends) in enumerate(levels):
            if level:
                down.append(Block(spec, channels, channels, rng, "down", level=level))
                skips.append(channels)
            for _ in range(spec.blocks):
                down.append(Block(spec, channels, outputs, rng, attends=attends, level=level))
                skips.append(channels := outputs)
        middle = [Block(spec, channels, channels, rng, attends=own, level=level) for own in (True, False)]
        up = []
        for level, (outputs, attends) in reversed(list(enumerate(levels))):
            if level < len(levels) - 1:
                up.append(Block(spec, channels, channels, rng, "up", level=level))
            for _ in range(spec.blocks + 1):
                up.append(Block(spec, channels + skips.pop(), outputs, rng, attends=attends, level=level))
                channels = outputs
        self.down, self.middle, self.up = nnx.List(down), nnx.List(middle), nnx.List(up)
        self.norm_out = spec.normalisation(channels)
        self.resizes = spec.output == "resize" and spec.patch > 1
        if self.resizes:
            fine = FINE_WIDTH * math.ceil(out_channels / FINE_WIDTH)
            self.conv_up = Conv(channels, fine, rng, std)
            self.conv_fine = Conv(inputs + fine_inputs, fine, rng, std)
            channels, area = fine, 1
        self.conv_out = Conv(channels, out_channels * area, rng, last_std)

    def __call__(
        self,
        x: Float[Array, "n *space c"],
        index: Real[Array, " #n"],
        context: Float[Array, "n *space k"] | None = None,
        dtype: str = "float32",
    ) -> Float[Array, "n *space o"]:
        """The hidden layers compute in `dtype`, the first and the last in float32.

        Any size works: sides that the stride does not divide are padded.
        """
        if context is not None:
            if self.projection is not None:
                context = jnp.matmul(context, self.projection[...], precision="highest")
            x = jnp.concatenate([x, context], -1)
        time, padded = self.embed(index, dtype), pad_to_multiple(x, self.spec.strides)
        return self.ascend(*self.descend(padded, time), time, padded)[:, *map(slice, x.shape[1:-1])]

    def embed(self, index: Real[Array, " n"], dtype: str) -> Float[Array, "n t"]:
        time = self.time1(time_features(index, self.spec.width).astype(dtype))
        return nnx.silu(self.time2(nnx.silu(time)))

    def descend(self, x: Float[Array, "n *space i"], time: Float[Array, "#n t"]) -> tuple[Array, list[Array]]:
        """The encoder and middle blocks, on a padded input. Returns their output and the skip connections."""
        h = in_float32(self.conv_in, to_patches(x, self.spec.patch)).astype(time.dtype)
        skips = [h]
        for block in self.down:
            skips.append(h := self._run(block, h, time))
        for block in self.middle:
            h = self._run(block, h, time)
        return h, skips

    def ascend(
        self,
        h: Array,
        skips: Sequence[Array],
        time: Float[Array, "#n t"],
        fine: Float[Array, "n *space i"],
        added: Sequence[Array] = (),
    ) -> Float[Array, "n *space o"]:
        """The decoder. `fine` is the padded input. `added` has a term for each level, finest first."""
        skips, added = list(skips), list(added)
        h = h + added.pop() if added else h
        for block in self.up:
            h = self._run(block, h if block.resample else jnp.concatenate([h, skips.pop()], -1), time)
            h = h + added.pop() if added and block.resample else h
        h, patch = self.norm_out(h, silu=True), self.spec.patch
        if not self.resizes:
            return from_patches(in_float32(self.conv_out, h), patch)
        h = self.conv_up(upsample(h, patch)) if patch % 2 else self.conv_up(upsample(h, patch // 2), True)
        return in_float32(self.conv_out, nnx.silu(h + in_float32(self.conv_fine, fine)))

    def _run(self, block: Block, h: Array, time: Array) -> Array:
        return jax.checkpoint(lambda h, time: block(h, time))(h, time) if self.spec.remat else block(h, time)
