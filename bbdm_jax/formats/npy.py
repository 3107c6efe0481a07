"""NumPy's .npy files, of one image each."""

import io
import math
import threading
from typing import IO

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import Format, Header, Opened, Region, starts_with
from bbdm_jax.formats.pixels import Pixels, channels_last, header_of, squeezed

PARSING = threading.Lock()
"""NumPy reads a header with Python's own parser, which in some releases is not safe on several threads."""


def _open(file: IO[bytes], name: str) -> Opened:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    with PARSING:
        shape, by_columns, dtype = read_header(file)
    if len(shape) not in (2, 3) or dtype.kind not in "buif":
        raise UserError(
            f"{name} holds {dtype} values of shape {shape}, not an image. "
            "Save numbers as height x width, or height x width x channels, one image a file."
        )

    def read(region: Region) -> Pixels:
        values = np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype)
        return channels_last(values.reshape(shape, order="F" if by_columns else "C"))[region].copy()

    return header_of(channels_last(np.broadcast_to(False, shape)).shape, dtype), read


def _write(pixels: Pixels, like: Header | None) -> bytes:
    np.save(buffer := io.BytesIO(), squeezed(pixels))
    return buffer.getvalue()


FORMATS = [Format("npy", ".npy", (".npy",), starts_with(rb"\x93NUMPY"), _open, _write)]
