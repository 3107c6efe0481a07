"""A sample's noise, which depends only on the seed, the input's name and the sample's index."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

_SQUARE = 128
_TAPS = np.arange(-2, 3)
"""The offsets of the slices whose white noise is mixed into a slice's."""


class ImageId(NamedTuple):
    """The name that seeds an image's noise. A slice also has the name of its volume, and its index there."""

    name: str
    volume: str | None = None
    z: int = 0

    def follows(self, other: "ImageId") -> bool:
        """Whether this is the next slice of the other's volume."""
        return self.volume is not None and (self.volume, self.z) == (other.volume, other.z + 1)


class SamplingNoise(NamedTuple):
    """`state(k)` is the noise in the sampler's state k. `network` yields the noise input of each call."""

    state: Callable[[int], Any]
    network: Iterator[Any] = itertools.repeat(None)


@dataclass(frozen=True)
class Noise:
    """Numbered unit Gaussian fields for one sample. Those of adjacent slices have this `correlation`.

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

    def smooth(self, number: int, size: tuple[int, ...], spacing: int) -> Float[np.ndarray, "height width 1"]:
        """A field with unit variance at every pixel, which changes over about `spacing` pixels."""
        starts = self.origin or (0, 0)
        down, across = (
            _bumps(start % spacing, side, spacing) for start, side in zip(starts, size, strict=True)
        )
        knots = dataclasses.replace(self, origin=tuple(start // spacing for start in self.origin))
        return (down @ fields([knots], number, (down.shape[1], across.shape[1]))[0] @ across.T)[..., None]


def fields(noises: Sequence[Noise], number: int, shape: tuple[int, ...]) -> Float[np.ndarray, "n *shape"]:
    """Field `number` of each. A slice's is a moving average of white fields along its volume."""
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
    """Part of an unbounded field, which is drawn in squares."""
    (top, left), (height, width, *rest) = origin, shape
    rows, columns = (
        range(start // _SQUARE, -(-(start + n) // _SQUARE)) for start, n in ((top, height), (left, width))
    )

    def square(row: int, column: int) -> np.ndarray:
        return np.random.default_rng([*key, row, column]).standard_normal(
            (_SQUARE, _SQUARE, *rest), np.float32
        )

    drawn = np.concatenate([np.concatenate([square(row, column) for column in columns], 1) for row in rows])
    return drawn[top % _SQUARE :, left % _SQUARE :][:height, :width]


def _bumps(start: int, length: int, spacing: int) -> Float[np.ndarray, "length knots"]:
    knots = np.arange(-1, (start + length) // spacing + 3)
    weights = np.exp(-np.square(np.arange(start, start + length)[:, None] / spacing - knots))
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)
