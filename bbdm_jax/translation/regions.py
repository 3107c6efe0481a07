"""Splits a very large image or volume into regions, so that memory does not grow with its size.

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
_VOLUME_VALUES = 2**24  # The same for a 3-D model, which translates up to that many as a single region.
_MIN_STRIDES, _SLAB_STRIDES = 6, 4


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
    """A span for each axis. With no spans, it is the whole image or volume."""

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

    @property
    def in_plane(self) -> "Region":
        return Region(self.spans[-2:])

    def padded(self, read: np.ndarray) -> np.ndarray:
        """Mirror-pad an array of ... x its axes x channels to the size that is translated."""
        if not self.spans:
            return read
        sizes = read.shape[-1 - len(self.spans) : -1]
        padding = [(0, span.length - size) for span, size in zip(self.spans, sizes, strict=True)]
        return np.pad(read, [*[(0, 0)] * (read.ndim - 1 - len(padding)), *padding, (0, 0)], "symmetric")


def is_large(run: Run, size: Sequence[int]) -> bool:
    """Whether an image of this size, or a 3-D model's volume, is translated in regions."""
    data = run.settings.data
    if len(size) == 3:
        return math.prod(size) > _voxels(run)
    return data.fit == "crop" and math.prod(size) > (MAX_PIXELS if data.legacy.whole_images else LARGE)


def regions_of(
    run: Run, size: tuple[int, ...], tile: tuple[int, ...], stride: tuple[int, ...]
) -> list[Region]:
    """`tile` and `stride` are the model's, in pixels. A volume's regions are slabs, as wide as can be."""
    if len(size) == 3:
        side = math.isqrt(_voxels(run) // (_SLAB_STRIDES * stride[0]))
    else:
        side = math.isqrt(_VALUES // max(run.input_channels, run.target.channels))
    cores = [max(side // step, _MIN_STRIDES) * step for step in stride[-2:]]
    if len(size) == 3:
        area = math.prod(map(min, cores, size[1:]))
        cores.insert(0, max(_voxels(run) // area // stride[0], _SLAB_STRIDES) * stride[0])
    whole = [False] * (len(size) - 2) + [run.settings.data.fit == "resize"] * 2
    return [Region(spans) for spans in itertools.product(*map(_spans, size, tile, stride, cores, whole))]


def _voxels(run: Run) -> int:
    return _VOLUME_VALUES // max(run.source.channels, run.target.channels)


def _spans(size: int, tile: int, stride: int, core: int, whole: bool) -> list[Span]:
    """With `whole`, the axis was resized to one tile."""
    spans = []
    for first in range(0, size, core):
        start, last = max(first - stride, 0), min(first + core, size)
        stop = min(last + tile, size)
        length = tile + max(math.ceil((stop - start - tile) / stride), not whole) * stride
        spans.append(Span(slice(start, stop), length, slice(first, last)))
    return spans
