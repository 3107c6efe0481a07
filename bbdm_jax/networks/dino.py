"""DINOv2 (Oquab et al., 2023): the vision transformer in whose features sets of images are compared.

It is for scoring only. A model that had trained with it would be flattered by it.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, UInt8

from bbdm_jax.networks.attention import attend
from bbdm_jax.networks.layers import Dense, normal
from bbdm_jax.networks.params import Rng

SIDE = 224
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's.


@dataclass(frozen=True)
class DinoSpec:
    """The defaults are ViT-S/14's. `hidden` is the width inside each block's MLP."""

    width: int = 384
    hidden: int = 1536
    blocks: int = 12
    heads: int = 6
    patch: int = 14
    epsilon: float = 1e-6

    @property
    def grid(self) -> int:
        return SIDE // self.patch

    def build(self, rng: Rng) -> "Dino":
        return Dino(self, rng)


class LayerNorm(nnx.Module):
    def __init__(self, spec: DinoSpec) -> None:
        self.scale = nnx.Param(np.ones(spec.width, np.float32))
        self.bias = nnx.Param(np.zeros(spec.width, np.float32))
        self.epsilon = spec.epsilon

    def __call__(self, x: Float[Array, "*batch width"]) -> Float[Array, "*batch width"]:
        unit = jax.nn.standardize(x, variance=x.var(-1, keepdims=True), epsilon=self.epsilon)
        return unit * self.scale[...] + self.bias[...]


class Block(nnx.Module):
    """Attention, then an MLP. Each branch has a layer norm before it and a LayerScale after."""

    def __init__(self, spec: DinoSpec, rng: Rng) -> None:
        self.norm1, self.norm2 = LayerNorm(spec), LayerNorm(spec)
        self.query, self.key, self.value, self.out = (Dense(spec.width, spec.width, rng) for _ in range(4))
        self.widen, self.narrow = Dense(spec.width, spec.hidden, rng), Dense(spec.hidden, spec.width, rng)
        self.gain1, self.gain2 = (normal((spec.width,), 1.0, rng) for _ in range(2))
        self.heads = spec.heads

    def __call__(self, x: Float[Array, "n tokens width"]) -> Float[Array, "n tokens width"]:
        h = self.norm1(x)
        q, k, v = (
            part(h).reshape(*x.shape[:2], self.heads, -1) for part in (self.query, self.key, self.value)
        )
        x += self.gain1[...] * self.out(attend(q, k, v).reshape(x.shape))
        return x + self.gain2[...] * self.narrow(jax.nn.gelu(self.widen(self.norm2(x)), approximate=False))


class Dino(nnx.Module):
    def __init__(self, spec: DinoSpec, rng: Rng) -> None:
        self.spec = spec
        self.embed = Dense(3 * spec.patch**2, spec.width, rng)
        self.token = normal((1, spec.width), 1.0, rng)
        self.positions = normal((1 + spec.grid**2, spec.width), 1.0, rng)
        self.blocks = nnx.List([Block(spec, rng) for _ in range(spec.blocks)])
        self.norm = LayerNorm(spec)

    def __call__(self, images: UInt8[Array, "n 224 224 3"]) -> Float[Array, "n width"]:
        """The class token, after the last normalisation."""
        count, grid, patch = len(images), self.spec.grid, self.spec.patch
        x = (images / 255 - jnp.array(_MEAN)) / jnp.array(_DEVIATION)
        x = x.reshape(count, grid, patch, grid, patch, 3).swapaxes(2, 3).reshape(count, grid**2, -1)
        x = jnp.concatenate([self.token[...][None].repeat(count, 0), self.embed(x)], 1) + self.positions[...]
        for block in self.blocks:
            x = block(x)
        return self.norm(x[:, 0])
