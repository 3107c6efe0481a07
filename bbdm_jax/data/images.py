"""Image files <-> arrays of height x width x channels, in the file's own number type."""

import io
import logging
import math
import os
import re
import zlib
from collections.abc import Callable
from typing import IO, Any

import imagecodecs
import numpy as np
import tifffile
from jaxtyping import Shaped
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from bbdm_jax.data import paths
from bbdm_jax.errors import UserError

Pixels = Shaped[np.ndarray, "height width channels"]

MAX_PIXELS = 250_000_000
MAX_VALUES = 1_000_000_000
FORMATS = "PNG, JPEG, BMP, WebP, GIF, TIFF, .npy or NIfTI"
EXTENSIONS = {"png": ".png", "tiff": ".tif", "npy": ".npy", "nifti": ".nii.gz"}

_KNOWN_EXTENSION = re.compile(r"\.(png|jpe?g|jfif|bmp|webp|gif|tiff?|npy|nii|nii\.gz)$", re.IGNORECASE)
_OTHER_EXTENSION = re.compile(r"(?<=[^/])\.[A-Za-z]{1,4}$")
_SIGNATURES = {
    "png": re.compile(rb"\x89PNG\r\n\x1a\n"),
    "jpeg": re.compile(rb"\xff\xd8\xff"),
    "bmp": re.compile(rb"BM.{12}[\x0c-\x7c]\0\0\0", re.DOTALL),
    "webp": re.compile(rb"RIFF....WEBP", re.DOTALL),
    "gif": re.compile(rb"GIF8[79]a"),
    "tiff": re.compile(rb"II[*+]\0|MM\0[*+]"),
    "npy": re.compile(rb"\x93NUMPY"),
    "nifti": re.compile(rb".{344}n\+1\0|.{4}n\+2\0", re.DOTALL),
}
# Named directly, not through Image.open, so that our size limit applies instead of Pillow's.
_PILLOW: dict[str, Callable[[IO[bytes]], Image.Image]] = {
    "jpeg": JpegImagePlugin.JpegImageFile,
    "bmp": BmpImagePlugin.BmpImageFile,
    "webp": WebPImagePlugin.WebPImageFile,
    "gif": GifImagePlugin.GifImageFile,
}
_ORIENTATION = 274

# libpng reports harmless things (interlacing, old colour profiles) once for every file read.
logging.getLogger("imagecodecs").addFilter(lambda record: "PNG warning" not in record.getMessage())


def stem(path: str) -> str:
    """`path` without its extension. Other dots stay: "scan.001" has no extension."""
    match = _KNOWN_EXTENSION.search(path) or _OTHER_EXTENSION.search(path)
    return path[: match.start()] if match else path


def has_image_extension(path: str) -> bool:
    return _KNOWN_EXTENSION.search(path) is not None


def file_format(path: str) -> str | None:
    """The format that the file's first bytes declare, whatever its name."""
    with paths.open_binary(path) as file:
        return _sniff(file)


def list_images(folder: str) -> list[str]:
    """Relative paths of the images under `folder`; says which other files were passed over.

    A file named like an image always counts, so that a damaged one is reported and not dropped.
    """
    images: list[str] = []
    others: list[str] = []
    for name in paths.walk(folder):
        is_image = has_image_extension(name) or file_format(f"{folder}/{name}")
        (images if is_image else others).append(name)
    if others:
        logging.getLogger("bbdm").warning(
            "Passing over %d file(s) in %s that are not %s:%s",
            *(len(others), folder, FORMATS, paths.listed(others, 3)),
        )
    return images


def read_image(path: str | os.PathLike[str]) -> Pixels:
    """The upright image. Palettes and CMYK become RGB; a picture's transparency is laid over white."""
    with paths.open_binary(str(path)) as file:
        return _decode(file, str(path))


def decode_image(content: bytes, name: str) -> Pixels:
    """As `read_image`, for a file held in memory."""
    return _decode(io.BytesIO(content), name)


def encode_image(pixels: Pixels, format: str) -> bytes:
    """The bytes of a "png", "tiff" or "npy" file, without loss."""
    channels = pixels.shape[-1]
    array = np.ascontiguousarray(pixels[..., 0] if channels == 1 else pixels)
    if format == "png":
        return bytes(imagecodecs.png_encode(array, level=3))
    buffer = io.BytesIO()
    if format == "npy":
        np.save(buffer, array)
    else:
        tifffile.imwrite(
            buffer,
            array,
            photometric="rgb" if channels == 3 else "minisblack",
            planarconfig="contig" if channels > 1 else None,
            compression="zlib",
        )
    return buffer.getvalue()


def check_size(name: str, height: int, width: int, channels: int) -> None:
    if height * width > MAX_PIXELS or height * width * channels > MAX_VALUES:
        raise UserError(
            f"{name} declares {height}x{width} pixels of {channels} value(s). The limit is "
            f"{MAX_PIXELS:,} pixels and {MAX_VALUES:,} values a file: cut it into smaller ones."
        )


def check_values(array: np.ndarray, name: str) -> None:
    if array.dtype.kind not in "buif" or not array.size:
        raise UserError(
            f"{name} holds {array.dtype} values of shape {array.shape}, not an image. "
            "Save it as integers or real numbers."
        )
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise UserError(
            f"{name} holds {np.count_nonzero(~np.isfinite(array)):,} NaN or infinite value(s). "
            "Replace them (numpy.nan_to_num) or remove the file."
        )


def over_white(pixels: Pixels) -> Pixels:
    """Unsigned pixels whose last channel is opacity, as they look on a white page."""
    white = np.iinfo(pixels.dtype).max
    colour, alpha = pixels[..., :-1], pixels[..., -1:]
    if alpha.min() == white:
        return colour
    return np.rint(white - (white - colour) * (alpha / np.float32(white))).astype(pixels.dtype)


def _sniff(file: IO[bytes]) -> str | None:
    head = file.read(2048)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        try:
            return (
                "nifti" if _SIGNATURES["nifti"].match(zlib.decompressobj(31).decompress(head, 512)) else None
            )
        except zlib.error:
            return None
    return next((name for name, signature in _SIGNATURES.items() if signature.match(head)), None)


def _decode(file: IO[bytes], name: str) -> Pixels:
    format = _sniff(file)
    if format is None:
        raise UserError(f"{name} is empty, damaged or not {FORMATS}. Replace or remove it.")
    if format == "nifti":
        raise UserError(f"{name} is a NIfTI volume among 2-D images. Pair volumes only with volumes.")
    try:
        if format in _PILLOW:
            pixels = _read_picture(_PILLOW[format](file), name)
        else:
            pixels = {"png": _read_png, "tiff": _read_tiff, "npy": _read_npy}[format](file, name)
    except UserError:
        raise
    except Exception as error:  # Each decoder has exceptions of its own for a damaged file.
        raise UserError(
            f"{name} is a truncated or damaged {format.upper()} file ({error}). Replace or remove it."
        ) from error
    check_values(pixels, name)
    if pixels.dtype == bool:
        return pixels.astype(np.uint8) * np.uint8(255)
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def _read_picture(image: Image.Image, name: str) -> Pixels:
    check_size(name, image.height, image.width, len(image.getbands()))
    orientation = image.getexif().get(_ORIENTATION)
    if image.has_transparency_data:
        return _upright(over_white(np.asarray(image.convert("RGBA"))), orientation)
    mode = "L" if image.mode in ("1", "L") else "RGB"
    return _upright(
        np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode))), orientation
    )


def _read_png(file: IO[bytes], name: str) -> Pixels:
    header = PngImagePlugin.PngImageFile(file)
    check_size(name, header.height, header.width, len(header.getbands()))
    file.seek(0)
    content = file.read()
    pixels = np.atleast_3d(imagecodecs.png_decode(content))  # Pillow would cut 16-bit colour to 8 bits.
    if pixels.shape[-1] in (2, 4):
        pixels = over_white(pixels)
    return _upright(pixels, header.getexif().get(_ORIENTATION) if b"eXIf" in content else None)


def _read_tiff(file: IO[bytes], name: str) -> Pixels:
    with tifffile.TiffFile(file, name="image.tif", _multifile=False) as tiff:
        first = tiff.series[0]
        # Channels written one call at a time are separate series; smaller series are thumbnails.
        series = [one for one in tiff.series if (one.shape, one.dtype) == (first.shape, first.dtype)]
        page = first.keyframe
        area = page.imagelength * page.imagewidth
        check_size(name, page.imagelength, page.imagewidth, len(series) * math.prod(first.shape) // area)
        ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if max(ends) > tiff.filehandle.size:
            raise EOFError("it ends before its pixels do")
        pixels = np.concatenate([_tiff_channels_last(one.asarray(), one.axes) for one in series], axis=-1)
        return _upright(_tiff_colours(pixels, page), page.tags.valueof(_ORIENTATION))


def _tiff_channels_last(array: np.ndarray, axes: str) -> Pixels:
    if axes == "QYX":  # An array saved without saying which axis is which.
        return _channels_last(array)
    array = np.moveaxis(array, (axes.index("Y"), axes.index("X")), (0, 1))
    return array.reshape(*array.shape[:2], -1)


def _tiff_colours(pixels: Pixels, page: Any) -> Pixels:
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


def _read_npy(file: IO[bytes], name: str) -> Pixels:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if len(shape) not in (2, 3) or dtype.kind not in "buif":
        raise UserError(
            f"{name} holds {dtype} values of shape {shape}, not an image. "
            "Save numbers as height x width, or height x width x channels, one image a file."
        )
    check_size(name, *_channels_last(np.broadcast_to(False, shape)).shape)
    file.seek(0)
    return _channels_last(npy.read_array(file, allow_pickle=False))


def _channels_last(array: np.ndarray) -> Pixels:
    """Channels are taken to come first only when that axis is plainly too short to be the height."""
    if array.ndim == 3 and array.shape[2] > 4 and array.shape[0] < min(33, *array.shape[1:]):
        return np.moveaxis(array, 0, -1)
    return np.atleast_3d(array)


def _upright(pixels: Pixels, orientation: int | None) -> Pixels:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
