"""PNG at 8 or 16 bits; and JPEG, BMP, WebP and GIF, which are read and never written."""

import io
import logging
from collections.abc import Callable
from typing import IO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from bbdm_jax.formats.format import MAX_PIXELS, Begin, Format, Header, Opened, Source, Values
from bbdm_jax.formats.pixels import ORIENTATION, Pixels, over_white, squeezed, upright

_PNG_HEADER = 33  # Bytes.

# libpng reports harmless things (interlacing, old colour profiles) once for every file read.
logging.getLogger("imagecodecs").addFilter(lambda record: "PNG warning" not in record.getMessage())


def _picture(
    shape: tuple[int, ...], dtype: str, orientation: int | None, decode: Callable[[], Pixels]
) -> Opened:
    def read() -> Pixels:
        pixels = np.atleast_3d(decode())
        return upright(over_white(pixels) if pixels.shape[-1] in (2, 4) else pixels, orientation)

    height, width, channels = upright(np.broadcast_to(False, shape), orientation).shape
    return Header((1, height, width, channels), np.dtype(dtype)), lambda region: read()[None][region]


def _open_png(source: Source) -> Opened:
    """Pillow would cut 16-bit colour to 8 bits, so libpng decodes it."""
    content = source.file.read()
    image = PngImagePlugin.PngImageFile(io.BytesIO(content))
    # Pillow finds an orientation that follows the pixels only by decoding them.
    readable = b"eXIf" in content and image.height * image.width <= MAX_PIXELS
    orientation = image.getexif().get(ORIENTATION) if readable else None
    dtype, channels = "u2" if content[24] == 16 else "u1", 3 if content[25] & 2 else 1
    return _picture(
        (*image.size[::-1], channels), dtype, orientation, lambda: imagecodecs.png_decode(content)
    )


def _write_png(values: Values, like: Header, begin: Begin) -> None:
    content = imagecodecs.png_encode(squeezed(values[0]), level=3)
    with begin(0) as file:
        file.write(content[:_PNG_HEADER])
        if like.label.text:
            PngImagePlugin.putchunk(file, b"tEXt", b"Description\0" + like.label.text.encode())
        file.write(content[_PNG_HEADER:])


def _by_pillow(
    title: str, endings: str, signature: bytes, decoder: Callable[[IO[bytes]], Image.Image]
) -> Format:
    """The decoder is named, not found by `Image.open`, so that our size limit applies and not Pillow's."""

    def open_(source: Source) -> Opened:
        image = decoder(source.file)
        mode = "RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB"
        shape, orientation = (*image.size[::-1], min(len(mode), 3)), image.getexif().get(ORIENTATION)
        return _picture(shape, "u1", orientation, lambda: np.asarray(image.convert(mode)))

    return Format(title.lower(), title, tuple(endings.split()), signature, open_, stacks=False, picture=True)


_PNG = rb"\x89PNG\r\n\x1a\n"
FORMATS = [
    Format("png", "PNG", (".png",), _PNG, _open_png, _write_png, stacks=False, picture=True, floats=False),
    _by_pillow("JPEG", ".jpg .jpeg .jfif", rb"\xff\xd8\xff", JpegImagePlugin.JpegImageFile),
    _by_pillow("BMP", ".bmp", rb"BM.{12}[\x0c-\x7c]\0\0\0", BmpImagePlugin.BmpImageFile),
    _by_pillow("WebP", ".webp", rb"RIFF....WEBP", WebPImagePlugin.WebPImageFile),
    _by_pillow("GIF", ".gif", rb"GIF8[79]a", GifImagePlugin.GifImageFile),
]
