"""A very large image in regions, so that memory does not grow with its size.

All regions lay their tiles on one grid and draw from one field of noise, and each is translated with a margin
that is then dropped. So two that meet agree where they do.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbdm_jax.formats.format import ALL, MAX_PIXELS
from bbdm_jax.run.workdir import Run

LARGE = 2048**2
"""Pixels. Up to this, an image is one region."""
_VALUES = 2**21  # In a region, of the side with more channels.
_LEAST_STRIDES = 6


class Span(NamedTuple):
    """Along one axis: what is read, the length that it is mirrored out to, and the part that is kept."""

    read: slice
    length: int
    kept: slice

    @property
    def within(self) -> slice:
        """`kept`, counted from the start of `read`."""
        return slice(self.kept.start - self.read.start, self.kept.stop - self.read.start)


class Region(NamedTuple):
    """It is the whole image if it has no spans."""

    spans: tuple[Span, ...] = ()

    @property
    def read(self) -> tuple[slice, ...]:
        return tuple(span.read for span in self.spans) or (ALL, ALL)

    @property
    def kept(self) -> tuple[slice, ...]:
        return tuple(span.kept for span in self.spans) or (ALL, ALL)

    @property
    def within(self) -> tuple[slice, ...]:
        return tuple(span.within for span in self.spans) or (ALL, ALL)

    @property
    def origin(self) -> tuple[int, ...]:
        return tuple(span.read.start for span in self.spans)

    def framed(self, read: np.ndarray) -> np.ndarray:
        """What was read, as ... x height x width x channels, at the size that is translated."""
        if not self.spans:
            return read
        padding = [(0, span.length - size) for span, size in zip(self.spans, read.shape[-3:], strict=False)]
        return np.pad(read, [*[(0, 0)] * (read.ndim - 3), *padding, (0, 0)], "symmetric")


def is_large(run: Run, size: Sequence[int]) -> bool:
    """Whether an image of this size is translated in regions."""
    data = run.settings.data
    return data.fit == "crop" and math.prod(size) > (MAX_PIXELS if data.legacy.whole_images else LARGE)


def regions_of(
    run: Run, size: tuple[int, ...], tile: tuple[int, ...], stride: tuple[int, ...]
) -> list[Region]:
    """`tile` and `stride` are the model's, in pixels."""
    side = math.isqrt(_VALUES // max(run.given_channels, run.target.channels))
    spans = (_spans(*axis, side) for axis in zip(size, tile, stride, strict=True))
    return [Region(pair) for pair in itertools.product(*spans)]


def _spans(size: int, tile: int, stride: int, side: int) -> list[Span]:
    core, spans = max(side // stride, _LEAST_STRIDES) * stride, []
    for first in range(0, size, core):
        start, last = max(first - stride, 0), min(first + core, size)
        stop = min(last + tile, size)
        length = tile + max(math.ceil((stop - start - tile) / stride), 1) * stride
        spans.append(Span(slice(start, stop), length, slice(first, last)))
    return spans
