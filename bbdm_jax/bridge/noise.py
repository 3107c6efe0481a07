"""A sample's noise, which depends only on the seed, the input's name, the sample's index and the position."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, Int, UInt32
from scipy import linalg

SMOOTH_TAPS = np.exp(-np.square(np.arange(-12, 13) / 4) / 2, dtype=np.float32)
SMOOTH_TAPS /= np.linalg.norm(SMOOTH_TAPS)
FIRST_SMOOTH = 2**30
"""Added to a smooth field's number, which makes it independent of the white one."""
_BAND_VALUES = 2**20
"""How many values are drawn at once. On a CPU, Threefry needs eight times their memory."""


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

    Each is the window that starts at `origin` on an unbounded field, so regions share noise.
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


def fields(
    noises: Sequence[Noise], shape: tuple[int, ...], smooth: bool = False
) -> Callable[[int], Float[Array, "n *space c"]]:
    """From a number to that white field of each, drawn on the device.

    With `smooth`, a volume's has as many channels again. Those are white in each slice, and change over about
    ten slices. That is deeper than a tile, so what a network makes of them is coherent between tiles.
    """
    keys = np.stack([noise.key for noise in noises])
    origins = np.array([(0, 0, 0, *noise.origin)[-3:] for noise in noises], np.int32)
    return lambda number: _fields(keys, origins, np.uint32(number), shape, smooth)


def smoothed(white: Float[Array, "*batch d h w c"]) -> Float[Array, "*batch d h w c"]:
    """A patch with the distribution of the smooth `fields`, from white noise of its own shape."""
    depth = white.shape[-4]
    by_lag = np.correlate(SMOOTH_TAPS, SMOOTH_TAPS, "full")[len(SMOOTH_TAPS) - 1 :]
    values, vectors = np.linalg.eigh(linalg.toeplitz(np.pad(by_lag, (0, depth))[:depth]))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return jnp.einsum("zd,...dhwc->...zhwc", root, white, precision="highest")


@functools.partial(jax.jit, static_argnums=(3, 4))
@functools.partial(jax.vmap, in_axes=(0, 0, None, None, None))
def _fields(key: Array, origin: Array, number: Array, shape: tuple[int, ...], smooth: bool) -> Array:
    white = _white(key, origin, number, (1, *shape)[-4:]).reshape(shape)
    if not smooth:
        return white
    (depth, *others), reach = shape, len(SMOOTH_TAPS) // 2
    longer = _white(
        key, origin - np.array([reach, 0, 0], np.int32), number + FIRST_SMOOTH, (depth + 2 * reach, *others)
    )
    taps = linalg.convolution_matrix(SMOOTH_TAPS, len(longer), "valid")
    return jnp.concatenate([white, jnp.einsum("zd,dhwc->zhwc", taps, longer, precision="highest")], -1)


def _white(
    key: UInt32[Array, " 2"], origin: Int[Array, " 3"], number: Array, shape: tuple[int, ...]
) -> Float[Array, "d h w c"]:
    """Each value is the normal quantile of a Threefry hash of its place, whatever window it is drawn in."""
    (depth, height, width, channels), (front, top, left) = shape, origin.astype(jnp.uint32)
    along = left * channels + jnp.arange(width * channels, dtype=jnp.uint32)

    def band(rows: UInt32[Array, "rows 1"]) -> Array:
        z, y = divmod(rows, height)
        words = jnp.broadcast_arrays(key[0] + number, key[1] + front + z, top + y, along)
        bits, _ = threefry2x32_p.bind(*words)
        return 2**0.5 * jax.lax.erf_inv(((bits >> 9).astype(jnp.float32) + 0.5) / 2**22 - 1)

    count = math.ceil(math.prod(shape) / _BAND_VALUES)
    rows = jnp.arange(count * math.ceil(depth * height / count), dtype=jnp.uint32)
    bands = jax.lax.map(band, rows.reshape(count, -1, 1))
    return bands.reshape(len(rows), -1)[: depth * height].reshape(shape)
