"""From the axes of a stored array to slices x rows x columns x channels, and back."""

import functools
import math
import mmap
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import ALL, Header, Opened, Region, Zoom

SLICES, CHANNELS = "TZ", "CS"
_FEW, _MANY = 4, 32  # Channels.

Index = tuple[slice, ...]


class Axes(NamedTuple):
    """`names` has a letter for each stored axis. Times count as slices, and samples (S) as channels."""

    names: str
    shape: tuple[int, ...]
    guess: str = ""

    def opened(self, dtype: Any, stored: Callable[[Index], np.ndarray]) -> Opened:
        return self.header(dtype), functools.partial(self.read, stored)

    def header(self, dtype: Any) -> Header:
        dtype = np.dtype(np.uint8 if dtype == np.bool_ else dtype).newbyteorder("=")
        depth, channels = (math.prod(self.sizes(letters)) for letters in (SLICES, CHANNELS))
        (height,), (width,) = self.sizes("Y"), self.sizes("X")
        *outer, period = [size for size in self.sizes(SLICES) if size > 1] or [1]
        shape = depth, height, width, channels
        return Header(shape, dtype, depth > 1, period=period if outer else 0, guess=self.guess)

    def places(self, letters: str) -> list[int]:
        return [k for letter in letters for k, name in enumerate(self.names) if name == letter]

    def sizes(self, letters: str) -> list[int]:
        return [self.shape[k] for k in self.places(letters)]

    def read(self, stored: Callable[[Index], np.ndarray], region: Region) -> np.ndarray:
        """A region, from a function that reads a slice of each stored axis."""
        z, y, x = region
        index = [{"Y": y, "X": x}.get(name, ALL) for name in self.names]
        channels = sorted(self.places(CHANNELS))
        order = [*self.places(SLICES + "YX"), *channels]

        def block(chosen: Index) -> np.ndarray:
            for k, part in zip(self.places(SLICES), chosen, strict=True):
                index[k] = part
            array = stored(tuple(index)).transpose(order)
            depth, plane = math.prod(array.shape[: len(chosen)]), array.shape[len(chosen) :]
            return array.reshape(depth, *plane[:2], math.prod(plane[2:]))

        sizes = self.sizes(SLICES)
        if len(sizes) == 1 or z == ALL:
            return block((z,) * len(sizes))
        each = (np.unravel_index(k, sizes) for k in range(math.prod(sizes))[z])
        return np.concatenate([block(tuple(slice(k, k + 1) for k in place)) for place in each])

    def with_channels(self, count: int, keep_one: bool = False, before: str = "Y") -> "Axes":
        """The same axes with this many channels on one of them, by default just `before` those axes."""
        own = self.places(CHANNELS)
        axes = [
            (name, size) for name, size in zip(self.names, self.shape, strict=True) if name not in CHANNELS
        ]
        if count > 1 or (keep_one and own):
            axes.insert(min(own or self.places(before)), ("C", count))
        return Axes("".join(name for name, _ in axes), tuple(size for _, size in axes))

    @property
    def across(self) -> int | None:
        """The axis along which one time point's slices lie, if there are several."""
        return next((k for k in self.places(SLICES)[::-1] if self.shape[k] > 1), None)

    def zoomed(self, zoom: Zoom) -> "Axes":
        sizes = dict(zip([self.across, *self.places("YX")], zoom.new, strict=True))
        return self._replace(shape=tuple(sizes.get(k, size) for k, size in enumerate(self.shape)))

    def steps(self, zoom: Zoom) -> dict[str, float]:
        """`zoom.steps` by the axes' letters."""
        return dict(
            zip(("Z" if self.across is None else self.names[self.across]) + "YX", zoom.steps, strict=True)
        )

    def plane_at(self, place: dict[int, int]) -> tuple[int, int]:
        """The slice and the channel that lie at these indices of the other axes."""
        slices, channels = self.places(SLICES), self.places(CHANNELS)
        z, c = (
            int(np.ravel_multi_index([0, *(place[k] for k in own)], [1, *(self.shape[k] for k in own)]))
            for own in (slices, channels)
        )
        return z, c

    def stored(self, values: np.ndarray) -> np.ndarray:
        """Rearrange slices x rows x columns x channels into the file's axis order."""
        order = self.places(SLICES + "YX" + CHANNELS)
        return values.reshape([self.shape[k] for k in order]).transpose(np.argsort(order))


def named(marked: str, shape: tuple[int, ...], given: str, path: str, by_page: bool = False) -> Axes:
    """Resolve an array's axes. `marked` has the file's letters, with Q for unknown; `given` is `data.axes`.

    `given` takes precedence. `by_page` is whether the last two axes are known to be rows and columns.
    """
    is_open = "Q" in marked
    if len(given) == len(shape) > 2 and (is_open or marked.index("Y") == given.index("Y")):
        return Axes(given, shape)
    if not is_open:
        return Axes(marked, shape)
    if given:
        size = "x".join(map(str, shape))
        raise UserError(f"{path} is {size}, which data.axes={given} does not fit. Name each of its axes.")
    if (
        marked == "QYX"
        and not by_page
        and shape[2] < min(shape[:2])
        and _are_channels(shape[2], min(shape[:2]))
    ):
        names = "YXC"
    else:
        letters = list(marked)
        unknown = [k for k, name in enumerate(marked) if name == "Q"]
        smallest = min(unknown, key=lambda k: shape[k])
        if shape[smallest] <= _FEW and not set(marked) & set(CHANNELS):
            letters[smallest] = "C"
        names = "".join(letters).replace("Q", "Z")
    return guessed(names, shape)


def if_known(axes: str) -> str:
    """The letters, if they are Y, X and any of T, Z and C, once each. Else it is empty."""
    return axes if set("YX") <= set(axes) <= set("TZCYX") and len(set(axes)) == len(axes) else ""


def guessed(names: str, shape: tuple[int, ...]) -> Axes:
    """Axes that the file does not name, with a warning unless the array is clearly a picture."""
    if names == "YX" or (names == "YXC" and shape[2] <= _FEW):
        return Axes(names, shape)
    depth, _, _, channels = Axes(names, shape).header(np.uint8).shape
    taken = f"a stack of {depth} slices" if depth > 1 else "one image"
    return Axes(
        names,
        shape,
        f"does not name its axes ({'x'.join(map(str, shape))}). It is taken as {names}: {taken} with "
        f"{channels} channel(s). If that is wrong, set data.axes, "
        "as in --config.data.axes=ZYX or CYX or YXC.",
    )


def of_array(shape: tuple[int, ...], path: str) -> Axes:
    """Guess one multi-channel image, unless the channel count is implausible. Then guess a stack."""
    names = one_image(shape)
    channels = math.prod(Axes(names, shape).sizes("C"))
    if channels > _MANY or (names == "YXC" and shape[0] != shape[1] == channels > _FEW):
        return named("QYX", shape, "", path)
    return guessed(names, shape) if channels > _FEW else Axes(names, shape)


def one_image(shape: tuple[int, ...]) -> str:
    """Channels are last, unless the first axis is clearly too short to be the height."""
    if len(shape) == 2:
        return "YX"
    return "CYX" if shape[2] > _FEW and shape[0] <= _MANY and shape[0] < min(shape[1:]) else "YXC"


def _are_channels(count: int, side: int) -> bool:
    return count <= _FEW or 2 * count <= min(side, 2 * _MANY)


def read_raw(
    file: IO[bytes],
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    index: Index,
    by_columns: bool = False,
) -> np.ndarray:
    """Part of an array that lies uncompressed in a file. In a bucket, all of it is fetched."""
    content: bytes | mmap.mmap
    try:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except (OSError, AttributeError):
        file.seek(0)
        content = file.read()
    values = np.frombuffer(content, dtype, math.prod(shape), offset)
    return values.reshape(shape, order="F" if by_columns else "C")[index].copy()
