"""Where a sample's randomness comes from: its seed, its input's name and its index, and nothing else."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, UInt32

_SLICE = re.compile(r"(.*/slice_)(\d+)", re.DOTALL)
_SQUARE = 128
_REACH = np.arange(-2, 3)
"""The slices whose own noise goes into a slice's."""


def noise_key(seed: int, name: str, sample: int) -> UInt32[np.ndarray, " 2"]:
    """All of one sample's noise comes from this."""
    digest = hashlib.sha256(f"{seed}/{sample}/{name}".encode(errors="surrogatepass")).digest()
    return np.frombuffer(digest[:8], "<u4")


def follows(name: str, before: str) -> bool:
    """Whether the two are one volume's slices, one after the other."""
    own, other = _SLICE.fullmatch(name), _SLICE.fullmatch(before)
    return bool(own and other and own[1] == other[1] and int(own[2]) == int(other[2]) + 1)


@functools.cache
def slice_weights(likeness: float) -> Float[np.ndarray, " taps"]:
    """Of a moving average with unit variance, whose neighbours correlate by `likeness`, or at most 0.82."""
    weights = np.linspace(0, 0.75, 76)[:, None] ** np.abs(_REACH)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights[np.abs((weights[:, 1:] * weights[:, :-1]).sum(1) - likeness).argmin()]


@dataclass(frozen=True)
class Noise:
    """Unit Gaussian fields for one sample. Those of neighbouring slices correlate by `likeness`.

    With an `origin`, they are windows that start there on fields without end, so regions share their noise.
    """

    seed: int
    name: str
    sample: int
    likeness: float = 0.0
    origin: tuple[int, ...] = ()

    def field(self, number: int, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
        return fields([self], number, shape)[0]

    def smooth(self, number: int, size: tuple[int, ...], spacing: int) -> Float[np.ndarray, "height width 1"]:
        """A field that changes over about `spacing` pixels, and has unit variance at each."""
        starts = self.origin or (0, 0)
        down, across = (
            _bumps(start % spacing, side, spacing) for start, side in zip(starts, size, strict=True)
        )
        knots = dataclasses.replace(self, origin=tuple(start // spacing for start in self.origin))
        return (down @ knots.field(number, (down.shape[1], across.shape[1])) @ across.T)[..., None]


def fields(noises: Sequence[Noise], number: int, shape: tuple[int, ...]) -> Float[np.ndarray, "n *shape"]:
    """A field of each. What neighbouring slices share is drawn once."""

    @functools.lru_cache(len(_REACH))
    def own(noise: Noise) -> np.ndarray:
        key = [*noise_key(noise.seed, noise.name, noise.sample), number]
        if noise.origin:
            return window(key, noise.origin, shape)
        return np.random.default_rng(key).standard_normal(shape, np.float32)

    def field(noise: Noise) -> np.ndarray:
        if not (noise.likeness and (match := _SLICE.fullmatch(noise.name))):
            return own(noise)
        total = np.zeros(shape, np.float32)
        for weight, offset in zip(slice_weights(noise.likeness).tolist(), _REACH, strict=True):
            total += weight * own(dataclasses.replace(noise, name=f"{match[1]}{int(match[2]) + offset}"))
        return total

    return np.stack([field(noise) for noise in noises])


def window(
    key: Sequence[int], origin: tuple[int, ...], shape: tuple[int, ...]
) -> Float[np.ndarray, "*shape"]:
    """Part of a field without end, which is drawn in squares."""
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
