"""TIFF, of any number type. All axes but the rows and the columns become channels."""

import io
import math
from typing import IO, Any

import numpy as np
import tifffile
from PIL import Image

from bbdm_jax.formats.format import Format, Header, Opened, Region, starts_with
from bbdm_jax.formats.pixels import ORIENTATION, Pixels, channels_last, header_of, squeezed, upright

_GDAL_NODATA = 42113


def _open(file: IO[bytes], name: str) -> Opened:
    tiff = tifffile.TiffFile(file, name="image.tif", _multifile=False)
    first, page = tiff.series[0], tiff.series[0].keyframe
    # Channels written one call at a time are separate series; smaller series are thumbnails.
    series = [one for one in tiff.series if (one.shape, one.dtype) == (first.shape, first.dtype)]
    orientation = page.tags.valueof(ORIENTATION)

    def read(region: Region) -> Pixels:
        ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if max(ends) > tiff.filehandle.size:
            raise EOFError("it ends before its pixels do")
        arrays = [_rows_first(one.asarray(), one.axes) for one in series]
        pixels = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)
        return upright(_colours(pixels, page), orientation)[region]

    height, width, *others = _rows_first(np.broadcast_to(False, first.shape), first.axes).shape
    channels = len(series) * math.prod(others)
    one_pixel = _colours(np.zeros((1, 1, min(channels, 5)), first.dtype), page)
    shape = height, width, channels if channels > 4 else one_pixel.shape[-1]
    nodata = page.nodata if _GDAL_NODATA in page.tags else None
    return header_of(shape, one_pixel.dtype, orientation)._replace(nodata=nodata), read


def _rows_first(array: np.ndarray, axes: str) -> np.ndarray:
    if axes == "QYX":  # An array saved without saying which axis is which.
        return channels_last(array)
    return np.moveaxis(array, (axes.index("Y"), axes.index("X")), (0, 1))


def _colours(pixels: Pixels, page: Any) -> Pixels:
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
        planes = [Image.fromarray(plane) for plane in np.moveaxis(pixels, -1, 0)]
        return np.asarray(Image.merge("YCbCr", planes).convert("RGB"))
    return pixels


def _write(pixels: Pixels, like: Header | None) -> bytes:
    channels = pixels.shape[-1]
    tifffile.imwrite(
        buffer := io.BytesIO(),
        squeezed(pixels),
        photometric="rgb" if channels == 3 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        compression="zlib",
    )
    return buffer.getvalue()


FORMATS = [
    Format("tiff", "TIFF", (".tif", ".tiff"), starts_with(rb"II[*+]\0|MM\0[*+]"), _open, _write, picture=True)
]
