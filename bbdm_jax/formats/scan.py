"""`Scan`: a file of any format, read no sooner and no further than it is asked."""

import contextlib
import hashlib
import io
import math
import os
import threading
from collections.abc import Iterator

import numpy as np
from jaxtyping import Shaped

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import MAX_PIXELS, MAX_VALUES, Format, Header, Opened
from bbdm_jax.formats.npy import PARSING
from bbdm_jax.formats.pixels import Pixels, check_values
from bbdm_jax.system import files, paths
from bbdm_jax.system.locations import cache_dir

_UNPACKING = threading.Lock()


class Scan:
    """Until it is opened, a file is taken to be in `format`, by default the one that its name says.

    Its content then decides, unless that has other axes.
    """

    def __init__(self, path: str, format: Format | None = None) -> None:
        self.path = path
        self.format = format or known.by_name(path) or known.by_content(path) or known.PICTURE
        self.is_stack = "Z" in self.format.axes
        self._header: Header | None = None

    @property
    def header(self) -> Header:
        if self._header is None:
            with self._opened() as (header, _):
                return header
        return self._header

    @property
    def depth(self) -> int:
        """How many slices it has. An image is one."""
        return self.header.shape[0] if self.is_stack else 1

    def read(self, **region: slice) -> np.ndarray:
        """The values in their own type, with the header's axes; or a region, as in `read(Y=slice(0, 64))`."""
        assert set(region) <= set(self.format.axes), region
        with self._opened() as (header, read):
            array = read(tuple(region.get(axis, slice(None)) for axis in header.axes))
        check_values(array, self.path)
        if array.dtype == bool:
            return array.astype(np.uint8) * np.uint8(255)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def planes(self) -> Shaped[np.ndarray, "slices height width channels"]:
        return self.read() if self.is_stack else self.read()[None]

    def plane(self, index: int) -> Pixels:
        """A stack is unpacked into the cache once, since training reads slices in random order."""
        if not self.is_stack:
            return self.read()
        key = hashlib.sha256(f"{self.path}:{paths.stamp(self.path)}".encode(errors="surrogateescape"))
        unpacked = cache_dir() / "volumes" / f"{key.hexdigest()[:32]}.npy"
        if not unpacked.exists():
            with _UNPACKING:
                if not unpacked.exists():
                    np.save(buffer := io.BytesIO(), self.read())
                    files.write_atomically(unpacked, buffer.getvalue())
        with PARSING:
            mapped = np.load(unpacked, mmap_mode="r")
        return np.array(mapped[index])

    def slice_name(self, name: str, index: int) -> str:
        """What a slice is called if the whole is called `name`."""
        return slice_name(name, index) if self.is_stack else name

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Opened]:
        with paths.open_binary(self.path) as file:
            format = known.sniff(file)
            if format is None:
                raise UserError(f"{self.path} is empty, damaged or not {known.TITLES}. Replace or remove it.")
            try:
                header, read = format.open(file, self.path)
                self._check(header, format)
                self._header = header
                yield header, read
            except UserError:
                raise
            except Exception as error:  # Each decoder has exceptions of its own for a damaged file.
                reason = str(error).split("\n")[0] or type(error).__name__
                raise UserError(
                    f"{self.path} is a truncated or damaged {format.title} file ({reason}). "
                    "Replace or remove it."
                ) from error

    def _check(self, header: Header, format: Format) -> None:
        if header.axes != self.format.axes:
            what = "image among volumes" if self.is_stack else "volume among 2-D images"
            raise UserError(f"{self.path} is a {format.title} {what}. Pair volumes only with volumes.")
        *slices, height, width, channels = header.shape
        if height * width > MAX_PIXELS or math.prod(header.shape) > MAX_VALUES:
            raise UserError(
                f"{self.path} declares {height}x{width} pixels of {math.prod(slices) * channels} value(s). "
                f"The limit is {MAX_PIXELS:,} pixels and {MAX_VALUES:,} values a file: "
                "cut it into smaller ones."
            )


def read_image(path: str | os.PathLike[str]) -> Pixels:
    """The upright image. Palettes and CMYK become RGB; a picture's transparency is laid over white."""
    return Scan(str(path), known.PICTURE).read()


def slice_name(name: str, index: int) -> str:
    return f"{name}/slice_{index:04d}"


def encode(slices: np.ndarray, format: Format, like: Scan | None = None) -> bytes:
    """A file of these slices, of which an image has one. It takes the geometry of `like`."""
    assert format.write
    return format.write(slices if "Z" in format.axes else slices[0], like.header if like else None)
