"""A sample's noise, which depends only on the seed, the input's name and the sample's index."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from scipy import linalg, ndimage

_BLOCK = (8, 128, 128)
_TAPS = np.arange(-2, 3)
"""The offsets of the slices whose white noise is mixed into a slice's."""
_SMOOTH_TAPS = np.exp(-np.square(np.arange(-12, 13) / 4) / 2, dtype=np.float32)
_SMOOTH_TAPS /= np.linalg.norm(_SMOOTH_TAPS)
_FIRST_SMOOTH = 2**30  # Added to a smooth field's number, which makes it independent of the white one.


class ImageId(NamedTuple):
    """The name that seeds an image's noise. A slice also has the name of its volume, and its index there."""

    name: str
    volume: str | None = None
    z: int = 0


class SamplingNoise(NamedTuple):
    """`state(k)` is the noise in the sampler's state k. `network` yields the noise input of each call."""

    state: Callable[[int], Any]
    network: Iterator[Any] = itertools.repeat(None)


@dataclass(frozen=True)
class Noise:
    """Numbered unit Gaussian fields for one sample. In a legacy run, adjacent slices' have a `correlation`.

    With an `origin`, each is the window that starts there on an unbounded field, so regions share noise.
    """

    seed: int
    image: ImageId
    sample: int
    correlation: float = 0.0
    origin: tuple[int, ...] = ()

    @property
    def key(self) -> UInt32[np.ndarray, " 2"]:
        text = f"{self.seed}/{self.sample}/{self.image.name}"
        return np.frombuffer(hashlib.sha256(text.encode(errors="surrogatepass")).digest()[:8], "<u4")

    def white(self, number: int, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
        """A field that is independent of every other slice's."""
        if self.origin:
            return _window([*self.key, number], self.origin, shape)
        return np.random.default_rng([*self.key, number]).standard_normal(shape, np.float32)


def fields(noises: Sequence[Noise], number: int, shape: tuple[int, ...]) -> Float[np.ndarray, "n *shape"]:
    """Field `number` of each. A correlated slice's is a moving average of white fields along its volume."""
    white = functools.lru_cache(len(_TAPS))(lambda noise: noise.white(number, shape))

    def field(noise: Noise) -> np.ndarray:
        if not noise.correlation or noise.image.volume is None:
            return white(noise)
        total = np.zeros(shape, np.float32)
        for weight, z in zip(_tap_weights(noise.correlation), noise.image.z + _TAPS, strict=True):
            total += weight * white(
                dataclasses.replace(noise, image=ImageId(f"{noise.image.volume}/slice_{z}"))
            )
        return total

    return np.stack([field(noise) for noise in noises])


def smooth_fields(
    noises: Sequence[Noise], number: int, shape: tuple[int, ...]
) -> Float[np.ndarray, "n d h w c"]:
    """For volumes: unit Gaussian fields that are white in each slice, and change over about ten slices.

    That is deeper than a tile, so what a network makes of them is coherent from one tile to the next.
    """
    reach = len(_SMOOTH_TAPS) // 2
    white = fields(noises, _FIRST_SMOOTH + number, (shape[0] + 2 * reach, *shape[1:]))
    return ndimage.correlate1d(white, _SMOOTH_TAPS, 1)[:, reach:-reach]


def smoothed(white: Float[Array, "*batch d h w c"]) -> Float[Array, "*batch d h w c"]:
    """A patch with the distribution of `smooth_fields`, from white noise of its own shape."""
    depth = white.shape[-4]
    by_lag = np.correlate(_SMOOTH_TAPS, _SMOOTH_TAPS, "full")[len(_SMOOTH_TAPS) - 1 :]
    values, vectors = np.linalg.eigh(linalg.toeplitz(np.pad(by_lag, (0, depth))[:depth]))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return jnp.einsum("zd,...dhwc->...zhwc", root, white, precision="highest")


def on_host(noises: Sequence[Noise], shape: tuple[int, ...]) -> Callable[[int], np.ndarray]:
    """Independent fields from one NumPy stream for each sample. Ask for them in rising order."""
    if noises[0].origin:
        return lambda number: np.stack([noise.white(number, shape) for noise in noises])
    rngs = [np.random.default_rng(noise.key) for noise in noises]
    drawn = (
        (k, np.stack([rng.standard_normal(shape, np.float32) for rng in rngs])) for k in itertools.count()
    )
    return lambda number: next(field for k, field in drawn if k == number)


def on_device(noises: Sequence[Noise], shape: tuple[int, ...], steps: int) -> Callable[[int], Array]:
    """Independent fields from JAX's generator. Step k folds k into the key, and the start folds `steps`."""
    keys = np.stack([noise.key for noise in noises])
    return lambda number: _threefry(keys, number - 1 if number else steps, shape)


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _threefry(key: Array, number: int, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(
        jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), number), shape
    )


@functools.cache
def _tap_weights(correlation: float) -> list[float]:
    """A moving average with unit variance, whose neighbours have this correlation, up to 0.82."""
    weights = np.linspace(0, 0.75, 76)[:, None] ** np.abs(_TAPS)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights[np.abs((weights[:, 1:] * weights[:, :-1]).sum(1) - correlation).argmin()].tolist()


def _window(
    key: Sequence[int], origin: tuple[int, ...], shape: tuple[int, ...]
) -> Float[np.ndarray, "*shape"]:
    """Part of an unbounded field of two or three dimensions, which is drawn in blocks."""
    sides, window = np.array(_BLOCK[-len(origin) :]), np.empty(shape, np.float32)
    start, stop = np.array(origin), np.add(origin, shape[: len(origin)])
    for block in itertools.product(*map(range, start // sides, -(-stop // sides))):
        drawn = np.random.default_rng([*key, *block]).standard_normal(
            (*sides, *shape[len(origin) :]), np.float32
        )
        corner = block * sides
        first, last = np.maximum(start, corner), np.minimum(stop, corner + sides)
        window[*map(slice, first - start, last - start)] = drawn[*map(slice, first - corner, last - corner)]
    return window
