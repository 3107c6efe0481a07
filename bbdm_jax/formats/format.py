"""What every format is given, and what it provides."""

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
"""Of what is held in memory at once."""
MAX_SIDE, MAX_FILE_VALUES = 1_000_000, 10**12
_MOST_DEFLATED = 1032  # No stream of zlib's expands more.
_UNSUPPORTED = r"(?i)not (supported|implemented|available|configured)|unsupported|missing codec|requires the"
_OF_THE_DISK = (errno.EIO, errno.EACCES, errno.ENOSPC, errno.ESTALE, errno.EMFILE)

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
"""Opens one of an output's files for writing, by its place among the `members`."""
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
    """Where a scan lies.

    Attributes:
        affine: maps (slice, row, column, 1) into `space`, which is empty if the file has no place.
        native: the format's own record of all that an output takes over. `digest` changes with it.
        spacing: millimetres between slices, rows and columns, with 0 for unknown.
        frame: DICOM's frame of reference.
        irregular: if the affine is only approximate, why; and the numbers that give the true positions.
    """

    affine: np.ndarray
    space: str
    native: Any
    digest: bytes
    spacing: tuple[float, ...] = (0, 0, 0)
    frame: str = ""
    irregular: tuple[str, np.ndarray] | None = None


class Label(NamedTuple):
    """What an output is. A bound or a spread is no `image` of the patient. `number` is for its series."""

    text: str = ""
    number: int = 9001
    image: bool = True


class Header(NamedTuple):
    """What a file says of itself.

    Attributes:
        shape: slices, rows, columns and channels. An image is one slice.
        reads: the least that can be read without decoding the rest.
        period: the slices of one time point, if there are several.
        modality: as DICOM names it.
        guess: what the file left open, and how that was taken.
        has_mask: whether its reader finds the gaps itself, and gives a masked array.
        label, needs_float64: of an output: what it is, and whether float32 would lose its detail.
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
    """A scan's first file, while it is open. `member` names one of its images. `cleanup` is closed after."""

    file: IO[bytes]
    path: str
    member: str
    reading: Reading
    cleanup: ExitStack

    def choose(self, images: Mapping[str, Chosen]) -> Chosen:
        """The one that is meant, of the file's images by name."""
        if not images:
            raise UserError(f"{self.path} holds no image, or array of numbers like one. Remove it.")
        if self.member not in images and (self.member or len(images) > 1):
            raise SeveralImages(self.path, list(images))
        return images[self.member or min(images)]

    def on_disk(self, ending: str) -> str:
        """For a library that opens only local files, by their ending."""
        return self.cleanup.enter_context(paths.local_copy(self.path, ending))

    def require_bytes(self, count: int, compressed: bool, others: Iterable[str] = ()) -> None:
        """Before a library makes room for pixels that cannot be there."""
        size = sum(paths.stamp(path)[0] for path in (self.path, *others))
        if count > size * (_MOST_DEFLATED if compressed else 1):
            raise EOFError(f"it declares {count:,} bytes, and has {size:,}")

    def require_planes(self, found: int, declared: int) -> None:
        """Libraries give zeros for those that are absent."""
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
    """One kind of file.

    Attributes:
        name: runs store it, so it never changes.
        endings: of its files' names. The first is the one written.
        signature: matches the first bytes of one, whatever its name.
        open: it may raise anything for damage, and NotImplementedError for what it cannot decode.
        write: saves values like the scan of this header, with the header's nodata, modality and label.
        holds: (number type, channels) -> whether it can write those. Otherwise they go in an OME-TIFF.
        rounds: whether it rounds float64 to fewer digits.
        parts: the files of the scan at a path, if that is one of this format's scans of several files.
        members: (like, channels) -> what follows the name of each file of an output, if not one ending.
        stacks: whether all its files are stacks, or none. Otherwise each file says.
        picture: whether it is made for pictures, so that another picture format can stand in for it.
        floats: whether it can hold real numbers.
        measures: whether its 8-bit values are measurements, and not levels of grey.
        medical: whether it is made for patients' scans.
        alone: whether it can be written with no scan to be like.
        declares_nodata: whether an output can say which value stands for no data.
        container: whether a file may hold several images, each named as FILE/IMAGE.
        optional: in a folder, its files count only if no export of the same name lies beside them.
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
        """Whether its files are images that say nothing of their place."""
        return self.stacks is False

    def recognises(self, head: bytes) -> bool:
        return bool(re.match(self.signature, head, re.DOTALL))

    def endings_of(self, like: Header | None, channels: int) -> list[str]:
        return self.members(like, channels) if self.members and like else [self.endings[0]]


def explained(error: BaseException, path: str, title: str) -> UserError:
    """Each library has exceptions of its own. A file is called damaged only if nothing else explains it."""
    if "See previous exception" in str(error) and error.__cause__:  # rasterio's way to pass on GDAL's.
        error = error.__cause__
    reason = str(error).split("\n")[0] or repr(error)
    if isinstance(error, NotImplementedError | ImportError | NameError) or re.search(_UNSUPPORTED, reason):
        return UserError(
            f"{path} is a kind of {title} that cannot be read here ({reason}). Save it without that, "
            "or convert it to TIFF or NIfTI."
        )
    if isinstance(error, OSError) and error.errno in _OF_THE_DISK:
        return UserError(f"Cannot read {path}: {error.strerror}. Check the disk, and try again.")
    return UserError(f"{path} is a truncated or damaged {title} file ({reason}). Replace or remove it.")


def library(module: str, extra: str, path: str, caveat: str = "") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"Reading {path} needs {module}. Install the `{extra}` extra: in bbdm-jax's folder, "
            f"pip install '.[{extra}]'{caveat}"
        ) from error
