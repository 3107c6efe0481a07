"""The interface that every file format implements, and the headers that it returns."""

import errno
import importlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import IO, Any, Literal, NamedTuple, TypeVar

import numpy as np

from bbdm_jax.compat.readings import LATEST, Legacy, legacy_of
from bbdm_jax.errors import UserError, listed
from bbdm_jax.system import paths
from bbdm_jax.system.spool import Spool

MAX_PIXELS, MAX_VALUES = 250_000_000, 1_000_000_000
"""Limits on what is read into memory at once."""
MAX_SIDE, MAX_FILE_VALUES = 1_000_000, 10**12
_MAX_DEFLATE_RATIO = 1032  # No stream of zlib's expands more.
_UNSUPPORTED = r"(?i)not (supported|implemented|available|configured)|unsupported|missing codec|requires the"
_DISK_ERRORS = (errno.EIO, errno.EACCES, errno.ENOSPC, errno.ESTALE, errno.EMFILE)

PATIENT = "RAS"
"""The space of medical scans: millimetres to the right, the front and the top of the head."""
STAGE, UNITLESS_STAGE = "the stage's millimetres", "the stage's coordinates"
UNNAMED_MAP = "an unnamed CRS"
FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])

Region = tuple[slice, slice, slice]
"""Slices, rows and columns."""
ALL = slice(None)
Opened = tuple["Header", Callable[[Region], np.ndarray]]
"""A file's header, and a function that reads a region, with its channels, while it is open."""
Begin = Callable[[int], AbstractContextManager[IO[bytes]]]
"""Opens one of an output's files for writing, by its index in `Format.members`."""
Values = np.ndarray | Spool
"""Slices x rows x columns x channels, in memory or on disk."""
Chosen = TypeVar("Chosen")


class Reading(NamedTuple):
    """The config's `data.reading`, `data.axes` and `data.nodata`."""

    version: int = LATEST
    axes: str = ""
    nodata: str = "auto"

    @property
    def legacy(self) -> Legacy:
        return legacy_of(self.version)

    def nodata_for(self, declared: float | None) -> float | None:
        return declared if self.nodata == "auto" else None if self.nodata == "none" else float(self.nodata)


class Geometry(NamedTuple):
    """A scan's position and spacing.

    Attributes:
        affine: maps (slice, row, column, 1) to world coordinates.
        space: names the coordinate system. It is empty if the file gives no position.
        native: the format's own metadata that an output copies. `digest` changes whenever it does.
        spacing: millimetres between slices, rows and columns, with 0 for unknown.
        frame: DICOM's frame of reference.
        irregular: if the affine is only approximate, the reason and the true positions.
    """

    affine: np.ndarray
    space: str
    native: Any
    digest: bytes
    spacing: tuple[float, ...] = (0, 0, 0)
    frame: str = ""
    irregular: tuple[str, np.ndarray] | None = None


class Zoom(NamedTuple):
    """From one grid to another over the same extent. Each has a time point's slices, rows and columns."""

    old: tuple[int, ...]
    new: tuple[int, ...]

    @property
    def steps(self) -> list[float]:
        """The sides of a new voxel, in old voxels."""
        return [old / new for old, new in zip(self.old, self.new, strict=True)]

    @property
    def matrix(self) -> np.ndarray:
        """The affine from the new grid's indices to the old one's."""
        matrix = np.diag([*self.steps, 1.0])
        matrix[:3, 3] = (np.array(self.steps) - 1) / 2
        return matrix


class Label(NamedTuple):
    """An output's description and DICOM series number. `image` is false for a bound or a spread."""

    text: str = ""
    number: int = 9001
    image: bool = True


class Header(NamedTuple):
    """A file's metadata.

    Attributes:
        shape: slices, rows, columns and channels. An image is one slice.
        reads: the smallest unit that can be read without decoding the rest.
        period: the slices of one time point, if there are several.
        modality: as DICOM names it.
        guess: a warning about anything that was ambiguous, and how it was interpreted.
        has_mask: whether its reader finds missing pixels itself, and returns a masked array.
        label, needs_float64: for an output, its description and whether float32 would lose detail.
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
    channel_names: tuple[str, ...] = ()
    label: Label = Label()
    needs_float64: bool = False

    @property
    def volume(self) -> tuple[int, ...]:
        """The slices of one time point, the rows and the columns."""
        return self.period or self.shape[0], *self.shape[1:3]

    @property
    def declares_gaps(self) -> bool:
        return self.nodata is not None or self.has_mask


class SeveralImages(UserError):
    def __init__(self, path: str, names: Sequence[str]) -> None:
        super().__init__(
            f"{path} holds {len(names)} image(s) or array(s). Name one, as in {path}/{names[0]}; or several "
            f"with a pattern, as in '{path}/*'. They are:{listed(list(names))}"
        )
        self.names = names


class Source(NamedTuple):
    """An open file. `member` names one of a container's images. `cleanup` is closed when reading ends."""

    file: IO[bytes]
    path: str
    member: str
    reading: Reading
    cleanup: ExitStack

    def choose(self, images: Mapping[str, Chosen]) -> Chosen:
        """The image that `member` names, or the only one."""
        if not images:
            raise UserError(f"{self.path} holds no image, or array of numbers like one. Remove it.")
        if self.member not in images and (self.member or len(images) > 1):
            raise SeveralImages(self.path, list(images))
        return images[self.member or min(images)]

    def on_disk(self, ending: str) -> str:
        """A local path with this extension, for a library that cannot read a stream."""
        return self.cleanup.enter_context(paths.local_copy(self.path, ending))

    def require_bytes(self, count: int, compressed: bool, others: Iterable[str] = ()) -> None:
        """Raise if the file is too small to hold `count` bytes, before a library allocates them."""
        size = sum(paths.stamp(path)[0] for path in (self.path, *others))
        if count > size * (_MAX_DEFLATE_RATIO if compressed else 1):
            raise EOFError(f"it declares {count:,} bytes, and has {size:,}")

    def require_planes(self, found: int, declared: int) -> None:
        """Raise if planes are missing, which libraries would silently fill with zeros."""
        if found < declared:
            raise UserError(
                f"{self.path} lacks {declared - found:,} of its {declared:,} planes, as after an acquisition "
                "that was stopped. Put any other files of its set beside it, or save only those that exist."
            )

    def require_chunks(self, shape: Sequence[int]) -> None:
        if np.prod(shape, dtype=float) > MAX_PIXELS:
            raise UserError(
                f"{self.path} declares chunks of {'x'.join(map(str, shape))} values. The limit is "
                f"{MAX_PIXELS:,}. Save it with smaller chunks."
            )


@dataclass(frozen=True)
class Format:
    """One file format.

    Attributes:
        name: its identifier. Runs store it, so it never changes.
        endings: its file extensions. The first is used for writing.
        signature: a regular expression for the first bytes of a file.
        open: may raise anything for a damaged file, and NotImplementedError for an unsupported variant.
        write: saves values with a header's geometry, nodata, modality and label.
        holds: (number type, channels) -> whether it can write those. Otherwise they go in an OME-TIFF.
        rounds: whether it rounds float64 to fewer digits.
        parts: path -> the files of a scan that has several, or None.
        members: (header, channels) -> the suffix of each file of an output that has several.
        zoom: restates a geometry's own metadata for another grid. By default that is a TIFF's.
        letters: what its own field calls the axes that are read as slices, rows and columns.
        stacks: whether all its files are stacks (True), none is (False), or it varies (None).
        picture: whether it is a picture format, which another picture format may replace on output.
        floats: whether it can hold floating-point values.
        measures: whether its 8-bit values are measurements, not grey levels.
        medical: whether it is a medical imaging format.
        alone: whether it can be written without a source scan's header to copy.
        declares_nodata: whether an output can declare a nodata value.
        container: whether a file may hold several images, each named as FILE/IMAGE.
        optional: whether a folder listing skips its files when an export of the same name is present.
    """

    name: str
    title: str
    endings: tuple[str, ...]
    signature: bytes
    open: Callable[[Source], Opened]
    write: Callable[[Values, Header, Begin], None] | None = None
    parts: Callable[[str], Iterable[str] | None] | None = None
    members: Callable[[Header, int], list[str]] | None = None
    holds: Callable[[np.dtype, int], bool] = lambda dtype, channels: True
    zoom: Callable[[Geometry, Zoom], Geometry] | None = None
    letters: str = "ZYX"
    stacks: bool | None = None
    picture: bool = False
    floats: bool = True
    rounds: bool = False
    measures: bool = False
    medical: bool = False
    alone: bool = True
    declares_nodata: bool = False
    container: bool = False
    optional: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether its files are always 2-D images without spatial geometry."""
        return self.stacks is False

    def recognises(self, head: bytes) -> bool:
        return bool(re.match(self.signature, head, re.DOTALL))

    def endings_of(self, like: Header | None, channels: int) -> list[str]:
        return self.members(like, channels) if self.members and like else [self.endings[0]]


def explained(error: BaseException, path: str, title: str) -> UserError:
    """Turn any library's exception into a `UserError`. Damage is the diagnosis of last resort."""
    if "See previous exception" in str(error) and error.__cause__:  # rasterio's way to pass on GDAL's.
        error = error.__cause__
    reason = str(error).split("\n")[0] or repr(error)
    if isinstance(error, NotImplementedError | ImportError | NameError) or re.search(_UNSUPPORTED, reason):
        return UserError(
            f"{path} is a kind of {title} that cannot be read here ({reason}). Save it without that, "
            "or convert it to TIFF or NIfTI."
        )
    if isinstance(error, OSError) and error.errno in _DISK_ERRORS:
        return UserError(f"Cannot read {path}: {error.strerror}. Check the disk, and try again.")
    return UserError(f"{path} is a truncated or damaged {title} file ({reason}). Replace or remove it.")


def library(module: str, extra: str, path: str, caveat: str = "") -> Any:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"Reading {path} needs {module}. Install the `{extra}` extra: in bbdm-jax's folder, "
            f"pip install '.[{extra}]'{caveat}"
        ) from error
