"""Where a sample's randomness comes from: its seed, its input's name and its index, and nothing else."""

import hashlib
import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, UInt32

_SLICE = re.compile(r"(.*/slice_)(\d+)", re.DOTALL)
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


def slice_weights(likeness: float) -> Float[np.ndarray, " taps"]:
    """Of a moving average with unit variance, whose neighbours correlate by `likeness`, or at most 0.82."""
    weights = np.linspace(0, 0.75, 76)[:, None] ** np.abs(_REACH)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights[np.abs((weights[:, 1:] * weights[:, :-1]).sum(1) - likeness).argmin()]


@dataclass(frozen=True)
class Noise:
    """Unit Gaussian fields for one sample. Those of neighbouring slices correlate by `likeness`."""

    seed: int
    name: str
    sample: int
    likeness: float = 0.0

    def field(self, number: int, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
        def own(name: str) -> np.ndarray:
            rng = np.random.default_rng([*noise_key(self.seed, name, self.sample), number])
            return rng.standard_normal(shape, np.float32)

        if not (self.likeness and (match := _SLICE.fullmatch(self.name))):
            return own(self.name)
        total = np.zeros(shape, np.float32)
        for weight, offset in zip(slice_weights(self.likeness).tolist(), _REACH, strict=True):
            total += weight * own(f"{match[1]}{int(match[2]) + offset}")
        return total

    def smooth(self, number: int, size: tuple[int, ...], spacing: int) -> Float[np.ndarray, "height width 1"]:
        """A field that changes over about `spacing` pixels, and has unit variance at each."""
        down, across = (_bumps(side, spacing) for side in size)
        return (down @ self.field(number, (down.shape[1], across.shape[1])) @ across.T)[..., None]


def _bumps(length: int, spacing: int) -> Float[np.ndarray, "length knots"]:
    knots = np.arange(-1, length // spacing + 3)
    weights = np.exp(-np.square(np.arange(length)[:, None] / spacing - knots))
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)
