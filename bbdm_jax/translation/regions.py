"""Splits a very large image into regions, so that memory does not grow with its size.

All regions share one tile grid and one noise field. Each is translated with a margin that is then cropped, so
adjacent regions agree at their border.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbdm_jax.formats.format import ALL, MAX_PIXELS
from bbdm_jax.run.workdir import Run

LARGE = 2048**2
"""The most pixels that an image can have and be translated as a single region."""
_VALUES = 2**21  # In a region, of the side with more channels.
_MIN_STRIDES = 6


class Span(NamedTuple):
    """A region along one axis: the range that is read, its length once padded, and the range that is kept."""

    read: slice
    length: int
    kept: slice

    @property
    def within(self) -> slice:
        """`kept`, counted from the start of `read`."""
        return slice(self.kept.start - self.read.start, self.kept.stop - self.read.start)


class Region(NamedTuple):
    """A span for each axis. With no spans, it is the whole image."""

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

    def padded(self, read: np.ndarray) -> np.ndarray:
        """Mirror-pad an array of ... x height x width x channels to the size that is translated."""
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
    side = math.isqrt(_VALUES // max(run.input_channels, run.target.channels))
    spans = (_spans(*axis, side) for axis in zip(size, tile, stride, strict=True))
    return [Region(pair) for pair in itertools.product(*spans)]


def _spans(size: int, tile: int, stride: int, side: int) -> list[Span]:
    core, spans = max(side // stride, _MIN_STRIDES) * stride, []
    for first in range(0, size, core):
        start, last = max(first - stride, 0), min(first + core, size)
        stop = min(last + tile, size)
        length = tile + max(math.ceil((stop - start - tile) / stride), 1) * stride
        spans.append(Span(slice(start, stop), length, slice(first, last)))
    return spans
