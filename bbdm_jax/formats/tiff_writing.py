"""Writes a TIFF with another scan's metadata, a tile or a page at a time."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile

from bbdm_jax.formats import geo, ome
from bbdm_jax.formats.axes import CHANNELS, Axes
from bbdm_jax.formats.format import Begin, Header, Values
from bbdm_jax.formats.ome import Marks

_TILE, _TILED_FROM = 512, 2**24  # Pixels.
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def write(values: Values, like: Header, begin: Begin) -> None:
    _, height, width, channels = values.shape
    marks = _marks(like._replace(shape=(*like.shape[:1], height, width, channels)))
    dtype, is_imagej = values.dtype, marks.kind == "imagej"
    if is_imagej and dtype.name not in _IMAGEJ_TYPES:
        dtype = np.dtype(np.float32)
    elif marks.kind == "ome" and dtype.name in ("int64", "uint64", "float16"):
        dtype = np.result_type(dtype, np.float32)
    is_rgb = channels == 3 and dtype == np.uint8 and "C" not in marks.axes.names
    together = channels > 1 and (is_rgb or not (marks.kind or like.is_stack))
    pages = _page_axes(marks, 1 if together else channels)
    tiled = height * width > _TILED_FROM and not is_imagej

    def pieces() -> Iterator[np.ndarray]:
        side = _TILE if tiled else max(height, width)
        for place in np.ndindex(*pages.shape[:-2]):
            z, channel = pages.plane_at(dict(enumerate(place)))
            for top, left in itertools.product(range(0, height, side), range(0, width, side)):
                chosen = slice(None) if together else channel
                yield values[z, top : top + side, left : left + side, chosen].astype(dtype, copy=False)

    options: dict[str, Any] = {"imagej": is_imagej, "ome": marks.kind == "ome", **marks.resolution}
    options["metadata"] = {"Info" if is_imagej else "Description": like.label.text} if like.label.text else {}
    if like.geometry:
        kept = {key: _escaped(v) for key, v in marks.metadata.items()} if is_imagej else marks.metadata
        options["metadata"] |= kept | {"axes": pages.names + "S" * together}
    tags = geo.tags_of(marks.place) if marks.place else []
    tags += [] if like.nodata is None else [(geo.NODATA_TAG, 2, 0, f"{like.nodata:.17g}", True)]
    with begin(0) as file:
        tifffile.imwrite(
            file,
            pieces(),
            shape=pages.shape + (channels,) * together,
            dtype=dtype,
            bigtiff=not is_imagej and math.prod(values.shape) * dtype.itemsize > 2**31,
            photometric="rgb" if together and channels == 3 else "minisblack",
            planarconfig="contig" if together else None,
            compression=None if is_imagej else "zlib",
            tile=(_TILE, _TILE) if tiled else None,
            buffersize=2**24,
            extratags=tags,
            **options,
        )


def _marks(like: Header) -> Marks:
    """The source TIFF's metadata; or else OME-TIFF metadata with the source's axes and spacing."""
    (depth, height, width, _), geometry = like.shape, like.geometry
    if not geometry:
        return Marks(Axes("YX", (height, width)), "", {}, {}, {})
    if isinstance(own := geometry.native, Marks):
        is_too_coarse = own.kind == "imagej" and like.needs_float64
        return ome.geometry(own.axes, geometry.spacing).native if is_too_coarse else own
    axes = Axes("TZYX", (depth // (like.period or depth), like.period or depth, height, width))
    return ome.geometry(axes, geometry.spacing).native


def _escaped(value: object) -> str:
    """As ImageJ writes what is not ASCII, such as the unit \u00b5m."""
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in str(value))


def _page_axes(marks: Marks, channels: int) -> Axes:
    """The source's axes, with the rows and the columns last. ImageJ knows one order only."""
    own = marks.axes
    names, sizes = own.names, own.shape
    if marks.kind and "Z" in names and names.count("Z") > 1:
        names = names.replace("Z", "T", 1)
    leading = [(n, size) for n, size in zip(names, sizes, strict=True) if n not in "YX" + CHANNELS]
    if channels > 1:
        leading.insert(names.index("C") if "C" in names else len(leading), ("C", channels))
    if marks.kind == "imagej":
        leading.sort(key=lambda axis: "TZC".index(axis[0]))
    shape = (*(size for _, size in leading), *own.sizes("YX"))
    return Axes("".join(name for name, _ in leading) + "YX", shape)
