"""TIFF of any number type, and with it GeoTIFF, ImageJ's stacks and OME-TIFF."""

import itertools
import logging
import math
import re
from typing import IO, Any

import numpy as np
import tifffile
from PIL import Image

from bbdm_jax.errors import UserError
from bbdm_jax.formats import tiff_marks, tiff_writing
from bbdm_jax.formats.axes import Axes, Index, named, one_image, read_raw
from bbdm_jax.formats.format import ALL, Format, Opened, Reading, Region, starts_with
from bbdm_jax.formats.pixels import ORIENTATION, as_read, masked, upright

_LARGEST_SEGMENT = 2**26  # Values in a compressed strip or tile that is read for a part of it.
_UNREAD_MASK = "has a mask band, which is not read. Declare a nodata value instead, or pass it as --mask."

# It cannot parse the lowest float, which we read ourselves.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


def _open(file: IO[bytes], path: str, reading: Reading) -> Opened:
    tiff, knows_axes = tifffile.TiffFile(file, name="image.tif", _multifile=False), reading.version > 1
    first = max(tiff.series, key=_rank) if knows_axes else tiff.series[0]
    page, orientation = first.keyframe, first.keyframe.tags.valueof(ORIENTATION, 1)
    # Pages written one call at a time are separate series; smaller series are thumbnails.
    series = [one for one in tiff.series if (one.shape, one.dtype) == (first.shape, first.dtype)]
    axes = _axes(tiff, series, reading.axes, path) if knows_axes else _as_channels(series)
    in_parts = orientation == 1 and all(map(_can_be_read_in_parts, series))

    def stored(index: Index) -> np.ndarray:
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > tiff.filehandle.size:
            raise EOFError("it ends before its pixels do")
        if len(series) == 1:
            return _part(file, first, index)
        return np.stack([_part(file, one, index[1:]) for one in series[index[0]]])

    header = axes.header(first.dtype)
    reads_masks = reading.version > 2 and reading.nodata != "none" and in_parts and not header.is_stack
    mask = _mask_band(tiff, header.shape[1:3]) if reads_masks else None

    def read(region: Region) -> np.ndarray:
        if not in_parts:
            return upright(_colours(axes.read(stored, (ALL, ALL, ALL)), page), orientation)[region]
        values = _colours(axes.read(stored, region), page)
        return values if mask is None else masked(values, _part(file, mask, region[1:])[None] == 0)

    depth, height, width, channels = upright(np.broadcast_to(False, header.shape), orientation).shape
    one_pixel = _colours(np.zeros((1, 1, 1, min(channels, 5)), first.dtype), page)
    shape = depth, height, width, channels if channels > 4 else one_pixel.shape[-1]
    header = header._replace(shape=shape, dtype=as_read(one_pixel.dtype))
    if in_parts:
        header = header._replace(reads="regions")
    if knows_axes:
        turned = dict(zip("YX", (height, width), strict=True))
        seen = axes._replace(shape=tuple(map(turned.get, axes.names, axes.shape)))
        geometry = tiff_marks.geometry_of(tiff, page, seen, header.is_stack)
        header = header._replace(
            geometry=geometry, nodata=tiff_marks.nodata_of(page), has_mask=mask is not None
        )
        if mask is None and any(one.keyframe.is_mask for one in tiff.series):
            header = header._replace(guess=header.guess or _UNREAD_MASK)
    return header, read


def _rank(series: Any) -> tuple[bool, int]:
    return not series.keyframe.is_reduced, series.keyframe.imagelength * series.keyframe.imagewidth


def _mask_band(tiff: Any, size: tuple[int, ...]) -> Any:
    """The series in which GDAL marks the pixels that hold data, or None."""
    masks = (one for one in tiff.series if one.keyframe.is_mask and one.shape == size)
    return next(filter(_can_be_read_in_parts, masks), None)


def _axes(tiff: Any, series: list[Any], given: str, path: str) -> Axes:
    first = series[0]
    rivals = [one for one in tiff.series if _rank(one) == _rank(first) and not one.keyframe.is_mask]
    if len(rivals) > (1 if tiff.is_ome else len(series)):
        raise UserError(f"{path} holds {len(rivals)} separate images. Save each as a file of its own.")
    if tiff.is_ome and re.search(r"<(\w+:)?UUID", tiff.ome_metadata) and None in list(first.pages):
        raise UserError(f"{path} is one file of an OME-TIFF set. Save the whole image as one file.")
    marked, shape = re.sub("[^TZCSYX]", "Q", first.axes), first.shape
    if len(series) > 1:
        marked, shape = "Q" + marked, (len(series), *shape)
    return named(marked, shape, given, path, by_page=first.kind != "shaped" or len(series) > 1)


def _as_channels(series: list[Any]) -> Axes:
    first, count = series[0], len(series)
    names = one_image(first.shape) if first.axes == "QYX" else re.sub("[^YX]", "C", first.axes)
    return Axes("C" + names, (count, *first.shape)) if count > 1 else Axes(names, first.shape)


def _can_be_read_in_parts(series: Any) -> bool:
    page = series.keyframe
    if series.dataoffset is not None:
        return page.is_final
    return (
        series.shape[-page.ndim :] == page.shape
        and len(series.pages) == math.prod(series.shape[: -page.ndim])
        and page.imagedepth == 1
        and math.prod(page.chunks) <= _LARGEST_SEGMENT
        and len(page.dataoffsets) == math.prod(page.chunked)
    )


def _part(file: IO[bytes], series: Any, index: Index) -> np.ndarray:
    if all(part == ALL for part in index):
        return series.asarray()
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return read_raw(file, series.dataoffset, series.shape, dtype, index).astype(series.dtype)
    outer = len(index) - series.keyframe.ndim
    numbers = np.arange(len(series.pages)).reshape(series.shape[:outer])[index[:outer]]
    parts = np.stack([_window(file, series.pages[k], index[outer:]) for k in np.ravel(numbers).tolist()])
    return parts.reshape(*np.shape(numbers), *parts.shape[1:])


def _window(file: IO[bytes], page: Any, index: Index) -> np.ndarray:
    """Part of a page, from only the strips or tiles that it touches."""
    key = page.keyframe
    planes, _, height, width, samples = key.shaped
    rows, columns = (range(side)[index[key.axes.index(n)]] for n, side in (("Y", height), ("X", width)))
    tall, wide = (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, width)
    downs, acrosses = (range(s.start // n, -(-s.stop // n)) for s, n in ((rows, tall), (columns, wide)))
    # Tiles may be left out of a file.
    found = np.full((planes, len(rows), len(columns), samples), key.nodata, key.dtype)
    for plane, down, across in itertools.product(range(planes), downs, acrosses):
        k = (plane * -(-height // tall) + down) * -(-width // wide) + across
        if page.databytecounts[k]:
            file.seek(page.dataoffsets[k])
            segment = key.decode(file.read(page.databytecounts[k]), k, jpegtables=page.jpegtables)[0][0]
            top, left = down * tall - rows.start, across * wide - columns.start
            inside = segment[max(-top, 0) : len(rows) - top, max(-left, 0) : len(columns) - left]
            found[plane, max(top, 0) :, max(left, 0) :][: len(inside), : inside.shape[1]] = inside
    shape = [
        {"Y": len(rows), "X": len(columns)}.get(n, size) for n, size in zip(key.axes, key.shape, strict=True)
    ]
    return found.reshape(shape)[
        tuple(ALL if n in "YX" else part for n, part in zip(key.axes, index, strict=True))
    ]


def _colours(pixels: np.ndarray, page: Any) -> np.ndarray:
    kind = tifffile.PHOTOMETRIC
    if page.photometric == kind.PALETTE and pixels.shape[-1] == 1:
        palette = page.colormap.T
        return (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)[pixels[..., 0].astype(int)]
    if pixels.dtype.kind not in "bu" or not isinstance(page.bitspersample, int):
        return pixels
    white = 2**page.bitspersample - 1
    if page.bitspersample < 8:
        pixels, white = np.rint(pixels * (255 / white)).astype(np.uint8), 255
    if page.photometric == kind.MINISWHITE:
        return white - pixels
    if page.photometric == kind.SEPARATED and pixels.shape[-1] == 4:
        return np.rint((white - pixels[..., :3]) * (1 - pixels[..., 3:] / white)).astype(pixels.dtype)
    if page.photometric == kind.YCBCR and page.compression not in (6, 7):  # JPEG decodes to RGB itself.
        planes = [Image.fromarray(np.concatenate(plane)) for plane in np.moveaxis(pixels, -1, 0)]
        return np.asarray(Image.merge("YCbCr", planes).convert("RGB")).reshape(pixels.shape)
    return pixels


FORMATS = [
    Format(
        "tiff",
        "TIFF",
        (".tif", ".tiff"),
        starts_with(rb"II[*+]\0|MM\0[*+]"),
        _open,
        tiff_writing.write,
        picture=True,
        declares_nodata=True,
    )
]
