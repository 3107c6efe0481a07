"""What every format provides."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

MAX_PIXELS = 250_000_000
MAX_VALUES = 1_000_000_000

Region = tuple[slice, ...]
Opened = tuple["Header", Callable[[Region], np.ndarray]]
"""A file's header, and a function that reads a region, a slice for each axis, while it is open."""


class Geometry(NamedTuple):
    """`affine` maps the indices of all axes but C to the world. `native` is the format's own record of it."""

    affine: np.ndarray
    native: Any
    digest: bytes


class Header(NamedTuple):
    """`axes` names those of `shape`, and ends in YXC: rows, columns, channels. Z counts slices."""

    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype
    geometry: Geometry | None = None
    nodata: float | None = None


@dataclass(frozen=True)
class Format:
    """One kind of file.

    Attributes:
        name: runs store it, so it never changes.
        endings: of its files' names. The first is the one written.
        recognises: whether a file that starts with these bytes is one, whatever its name.
        open: (file, its name in messages) -> `Opened`. It may raise anything for a damaged file.
        write: (array, the header of the scan that it is to be like) -> a file's bytes, without loss.
        axes: those that a file is taken to have until it is opened.
        picture: whether it is made for pictures, so that another picture format can stand in for it.
        floats: whether it can hold real numbers.
        measures: whether its 8-bit values are measurements, and not levels of grey.
    """

    name: str
    title: str
    endings: tuple[str, ...]
    recognises: Callable[[bytes], object]
    open: Callable[[IO[bytes], str], Opened]
    write: Callable[[np.ndarray, Header | None], bytes] | None = None
    axes: str = "YXC"
    picture: bool = False
    floats: bool = True
    measures: bool = False


def starts_with(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match
