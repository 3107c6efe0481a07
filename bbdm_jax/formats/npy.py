"""NumPy's .npy files, which say nothing of their axes."""

import math
import threading
from typing import IO

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats.axes import Axes, of_array, one_image, read_raw
from bbdm_jax.formats.format import (
    Begin,
    Format,
    Geometry,
    Header,
    Opened,
    Reading,
    Region,
    Values,
    starts_with,
)
from bbdm_jax.formats.pixels import as_read

_PARSING = threading.Lock()
"""NumPy reads a header with Python's own parser, which in some releases is not safe on several threads."""
_ROWS = 256  # Written at once.


def _open(file: IO[bytes], path: str, reading: Reading) -> Opened:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    with _PARSING:
        shape, by_columns, dtype = read_header(file)
    if len(shape) not in (2, 3, len(reading.axes) or 2) or dtype.kind not in "buif" or not math.prod(shape):
        raise UserError(
            f"{path} holds {dtype} values of shape {shape}, not an image. Save numbers as height x width, "
            "or height x width x channels, one image a file; or name a stack's axes with data.axes."
        )
    if len(shape) == len(reading.axes):
        axes = Axes(reading.axes, shape)
    else:
        axes = of_array(shape, path) if reading.version > 1 else Axes(one_image(shape), shape)
    offset, header = file.tell(), axes.header(as_read(dtype))._replace(reads="regions")
    if header.is_stack:
        header = header._replace(geometry=Geometry(np.eye(4), "", axes, axes.names.encode()))

    def read(region: Region) -> np.ndarray:
        return axes.read(lambda index: read_raw(file, offset, shape, dtype, index, by_columns), region)

    return header, read


def _write(values: Values, like: Header, begin: Begin) -> None:
    _, height, width, channels = values.shape
    with begin(0) as file:
        if like.geometry:
            np.save(file, like.geometry.native.with_channels(channels).stored(values[:]))
            return
        shape = (height, width, channels)[: 2 + (channels > 1)]
        np.lib.format.write_array_header_1_0(
            file, {"descr": values.dtype.str, "fortran_order": False, "shape": shape}
        )
        for top in range(0, height, _ROWS):
            file.write(values[0, top : top + _ROWS].tobytes())


FORMATS = [Format("npy", ".npy", (".npy",), starts_with(rb"\x93NUMPY"), _open, _write)]
