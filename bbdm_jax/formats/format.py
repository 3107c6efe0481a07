"""What every format provides."""

import importlib
import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO, Any, Literal, NamedTuple, Protocol

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.system.readings import LATEST_READING

MAX_PIXELS, MAX_VALUES = 250_000_000, 1_000_000_000
"""Of what is held in memory at once."""
MAX_SIDE, MAX_FILE_VALUES = 1_000_000, 10**12

PATIENT = "RAS"
"""The space of medical scans: millimetres to the right, the front and the top of the head."""
FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])

Region = tuple[slice, slice, slice]
"""Slices, rows and columns."""
ALL = slice(None)
Opened = tuple["Header", Callable[[Region], np.ndarray]]
"""A file's header, and a function that reads a region, with its channels, while it is open."""
Begin = Callable[[int], AbstractContextManager[IO[bytes]]]
"""Opens one of an output's files for writing, by its place among the `members`."""


class Reading(NamedTuple):
    """The config's `data.reading`, `data.axes` and `data.nodata`."""

    version: int = LATEST_READING
    axes: str = ""
    nodata: str = "auto"


class Geometry(NamedTuple):
    """`affine` maps (slice, row, column, 1) into `space`, which is empty if the file has no place.

    `native` is the format's own record of all that an output takes over, and `digest` changes with it.
    """

    affine: np.ndarray
    space: str
    native: Any
    digest: bytes


class Header(NamedTuple):
    """What a file says of itself.

    Attributes:
        shape: slices, rows, columns and channels. An image is one slice.
        reads: the least that can be read without decoding the rest.
        period: the slices of one time point, if there are several.
        modality: as DICOM names it.
        guess: what the file left open, and how that was taken.
        has_mask: whether it marks its gaps apart from its values. They are then read as a masked array.
    """

    shape: tuple[int, int, int, int]
    dtype: np.dtype
    is_stack: bool = False
    geometry: Geometry | None = None
    nodata: float | None = None
    reads: Literal["whole", "slices", "regions"] = "whole"
    period: int = 0
    modality: str = ""
    guess: str = ""
    has_mask: bool = False

    @property
    def declares_gaps(self) -> bool:
        return self.nodata is not None or self.has_mask


class Values(Protocol):
    """Slices x rows x columns x channels, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any) -> np.ndarray: ...


@dataclass(frozen=True)
class Format:
    """One kind of file.

    Attributes:
        name: runs store it, so it never changes.
        endings: of its files' names. The first is the one written.
        recognises: whether a file that starts with these bytes is one, whatever its name.
        open: (the scan's first file, its path, how to read) -> `Opened`. It may raise anything for damage.
        write: saves values like the scan of this header, with the header's nodata and modality.
        parts: the files of the scan at a path, if that is one of this format's scans of several files.
        members: (like, channels) -> what follows the name of each file of an output, if not one ending.
        stacks: whether all its files are stacks, or none. Otherwise each file says.
        picture: whether it is made for pictures, so that another picture format can stand in for it.
        floats: whether it can hold real numbers.
        measures: whether its 8-bit values are measurements, and not levels of grey.
        medical: whether it is made for patients' scans.
        alone: whether it can be written with no scan to be like.
        declares_nodata: whether an output can say which value stands for no data.
        since: the first `data.reading` that knows it.
    """

    name: str
    title: str
    endings: tuple[str, ...]
    recognises: Callable[[bytes], object]
    open: Callable[[IO[bytes], str, Reading], Opened]
    write: Callable[[Values, Header, Begin], None] | None = None
    parts: Callable[[str], Iterable[str] | None] | None = None
    members: Callable[[Header, int], list[str]] | None = None
    stacks: bool | None = None
    picture: bool = False
    floats: bool = True
    measures: bool = False
    medical: bool = False
    alone: bool = True
    declares_nodata: bool = False
    since: int = 1

    @property
    def is_plain(self) -> bool:
        """Whether its files are images that say nothing of their place."""
        return self.stacks is False

    def endings_of(self, like: Header | None, channels: int) -> list[str]:
        return self.members(like, channels) if self.members and like else [self.endings[0]]


def starts_with(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


def library(module: str, extra: str, path: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"Reading {path} needs {module}. Install the `{extra}` extra: in bbdm-jax's folder, "
            f"pip install '.[{extra}]'"
        ) from error
