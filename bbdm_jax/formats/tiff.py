"""TIFF of any number type, with ImageJ's stacks and OME-TIFF, through tifffile. GDAL reads a GeoTIFF."""

import functools
import logging
import math
import posixpath
import re
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import PHOTOMETRIC

from bbdm_jax.errors import UserError
from bbdm_jax.formats import geo, ome, tiff_marks, tiff_writing
from bbdm_jax.formats.axes import Axes, Index, named, one_image, read_raw
from bbdm_jax.formats.format import ALL, Format, Opened, Region, Source
from bbdm_jax.formats.pixels import ORIENTATION, upright
from bbdm_jax.system import paths

_JPEG = (6, 7)

# tifffile warns of nodata values that GDAL reads for us, and of missing planes that we refuse anyway.
logging.getLogger("tifffile").addFilter(lambda record: not re.search("NODATA|zeroed", record.getMessage()))


def _open(source: Source) -> Opened:
    tiff, legacy = _tiff_file(source), source.reading.legacy
    first = tiff.series[0] if legacy.plain_tiffs else max(tiff.series, key=_rank)
    page, orientation = first.keyframe, first.keyframe.tags.valueof(ORIENTATION, 1)
    # Pages written one call at a time are separate series; smaller series are thumbnails.
    series = [one for one in tiff.series if (one.shape, one.dtype) == (first.shape, first.dtype)]
    axes = _as_channels(series) if legacy.plain_tiffs else _axes(tiff, series, source)
    _require_readable(first, source)
    # A microscope's colour table is for display, and its values are the measurement.
    colours = functools.partial(_colours, page, (tiff.is_imagej or tiff.is_ome) and not legacy.old_values)

    def stored(index: Index) -> np.ndarray:
        if len(series) == 1:
            return _part(source, first, index)
        return np.stack([_part(source, one, index[1:]) for one in series[index[0]]])

    def read(region: Region) -> np.ndarray:
        if orientation == 1:
            return colours(axes.read(stored, region))
        return upright(colours(axes.read(stored, (ALL, ALL, ALL))), orientation)[region]

    header = axes.header(first.dtype)
    depth, height, width, channels = upright(np.broadcast_to(False, header.shape), orientation).shape
    one_pixel = colours(np.zeros((1, 1, 1, min(channels, 5)), header.dtype))
    shape = depth, height, width, channels if channels > 4 else one_pixel.shape[-1]
    in_parts = orientation == 1 and (_is_raw(first) or math.prod(page.chunks) <= geo.LARGEST_BLOCK)
    header = header._replace(shape=shape, dtype=one_pixel.dtype, reads="regions" if in_parts else "whole")
    if legacy.plain_tiffs:
        return header, read
    seen = axes._replace(shape=tuple(map({"Y": height, "X": width}.get, axes.names, axes.shape)))
    header = tiff_marks.described(tiff, first, seen, header)
    if not geo.concerns(tiff, page, source):
        return header, read
    is_first_page = first.shape == page.shape and len(series) == 1 and not page.index and not header.is_stack
    is_plain = page.photometric <= PHOTOMETRIC.PALETTE or page.compression in _JPEG
    if not (is_first_page and is_plain and orientation == 1 and page.bitspersample > 1):
        return geo.placed(source, header, seen), read
    decode = read if page.compression in _JPEG and legacy.old_values else None
    return geo.opened(source, "GTiff", header.geometry, colours, decode)


def _tiff_file(source: Source) -> Any:
    """Open a TIFF. For a file of an OME-TIFF set, only its own image is included."""
    if not (tiff := tifffile.TiffFile(source.file, name="image.tif", _multifile=False)).is_ome:
        return tiff
    xml, start = ome.own_images(tiff, source.path)
    if source.reading.legacy.plain_tiffs or paths.is_remote(source.path):
        return tiff
    if start != posixpath.basename(source.path):
        raise UserError(
            f"{source.path} is part of the image that starts in {start}. Name that file, and pick its "
            "channels with data.source_channels and data.target_channels."
        )
    return source.cleanup.enter_context(tifffile.TiffFile(source.path, omexml=xml, is_mmstack=False))


def _require_readable(series: Any, source: Source) -> None:
    page = series.keyframe
    if series.kind == "ome":
        source.require_planes(sum(one is not None for one in series.pages), len(series.pages))
    if page.is_tiled:
        source.require_chunks(page.chunks[:2])
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise NotImplementedError(f"compression {page.compression!r}")
    end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    source.require_bytes(end, compressed=False)


def _is_raw(series: Any) -> bool:
    return series.dataoffset is not None and series.keyframe.is_final


def _part(source: Source, series: Any, index: Index) -> np.ndarray:
    """Read a part, decoding only the strips or tiles that it touches."""
    if all(part == ALL for part in index):
        return series.asarray()
    if _is_raw(series):
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return read_raw(source.file, series.dataoffset, series.shape, dtype, index)
    import zarr  # Slow to import.

    with series.aszarr(level=0) as store:
        return np.asarray(zarr.open_array(_store_of_ranges()(store), mode="r")[index])


@functools.cache
def _store_of_ranges() -> Any:
    """Zarr 3.5 asks for a range of a chunk's bytes, but tifffile's store gives only whole chunks."""
    from zarr.storage import WrapperStore

    class Ranges(WrapperStore[Any]):
        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            whole = await super().get(key, prototype)
            return whole if whole is None or not byte_range else whole[byte_range.start : byte_range.end]

    return Ranges


def continues_a_set(path: str) -> bool:
    """Whether it holds further planes of an image that starts in another file."""
    try:
        with paths.open_binary(path) as file:
            tiff = tifffile.TiffFile(file, name="image.tif")
            return tiff.is_ome and ome.own_images(tiff, path)[1] != posixpath.basename(path)
    except Exception:  # Reading it will name the fault.
        return False


def _rank(series: Any) -> tuple[bool, int]:
    return not series.keyframe.is_reduced, series.keyframe.imagelength * series.keyframe.imagewidth


def _axes(tiff: Any, series: list[Any], source: Source) -> Axes:
    first, path = series[0], source.path
    rivals = [one for one in tiff.series if _rank(one) == _rank(first) and not one.keyframe.is_mask]
    if len(rivals) > (1 if tiff.is_ome else len(series)):
        raise UserError(f"{path} holds {len(rivals)} separate images. Save each as a file of its own.")
    if tiff.is_ome and first.kind != "ome" and re.search(r"<(\w+:)?(UUID|BinaryOnly)", tiff.ome_metadata):
        raise UserError(
            f"{path} is one file of an OME-TIFF set. Put all the set's files in one local folder."
        )
    marked, shape = re.sub("[^TZCSYX]", "Q", first.axes), first.shape
    if len(series) > 1:
        marked, shape = "Q" + marked, (len(series), *shape)
    return named(marked, shape, source.reading.axes, path, by_page=first.kind != "shaped" or len(series) > 1)


def _as_channels(series: list[Any]) -> Axes:
    first, count = series[0], len(series)
    names = one_image(first.shape) if first.axes == "QYX" else re.sub("[^YX]", "C", first.axes)
    return Axes("C" + names, (count, *first.shape)) if count > 1 else Axes(names, first.shape)


def _colours(page: Any, as_stored: bool, pixels: np.ndarray) -> np.ndarray:
    if page.photometric == PHOTOMETRIC.PALETTE and pixels.shape[-1] == 1 and not as_stored:
        palette = page.colormap.T
        return (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)[pixels[..., 0].astype(int)]
    if pixels.dtype.kind not in "bu" or not isinstance(page.bitspersample, int):
        return pixels
    white = 2**page.bitspersample - 1
    if page.bitspersample < 8:
        pixels, white = np.rint(pixels * (255 / white)).astype(np.uint8), 255
    if page.photometric == PHOTOMETRIC.MINISWHITE and not as_stored:
        return white - pixels
    if page.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[-1] == 4:
        return np.rint((white - pixels[..., :3]) * (1 - pixels[..., 3:] / white)).astype(pixels.dtype)
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:  # JPEG decodes to RGB itself.
        planes = [Image.fromarray(np.concatenate(plane)) for plane in np.moveaxis(pixels, -1, 0)]
        return np.asarray(Image.merge("YCbCr", planes).convert("RGB")).reshape(pixels.shape)
    return pixels


_ENDINGS, _SIGNATURE = (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]"
FORMATS = [
    Format(
        "tiff", "TIFF", _ENDINGS, _SIGNATURE, _open, tiff_writing.write, picture=True, declares_nodata=True
    )
]
