"""JPEG, BMP, WebP and GIF: 8-bit pictures, which are read and never written."""

from collections.abc import Callable
from typing import IO

import numpy as np
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from bbdm_jax.formats.format import Format, Opened, Reading, starts_with
from bbdm_jax.formats.pixels import ORIENTATION, Pixels, over_white, picture


def _format(
    title: str, endings: str, signature: bytes, decoder: Callable[[IO[bytes]], Image.Image]
) -> Format:
    """The decoder is named, not found by `Image.open`, so that our size limit applies and not Pillow's."""

    def open_(file: IO[bytes], path: str, reading: Reading) -> Opened:
        image = decoder(file)
        orientation = image.getexif().get(ORIENTATION)
        mode = "RGBA" if image.has_transparency_data else "L" if image.mode in ("1", "L") else "RGB"

        def decode() -> Pixels:
            pixels = np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
            return over_white(pixels) if mode == "RGBA" else pixels

        return picture((image.height, image.width, min(len(mode), 3)), np.uint8, orientation, decode)

    names, recognises = tuple(endings.split()), starts_with(signature)
    return Format(title.lower(), title, names, recognises, open_, stacks=False, picture=True)


FORMATS = [
    _format("JPEG", ".jpg .jpeg .jfif", rb"\xff\xd8\xff", JpegImagePlugin.JpegImageFile),
    _format("BMP", ".bmp", rb"BM.{12}[\x0c-\x7c]\0\0\0", BmpImagePlugin.BmpImageFile),
    _format("WebP", ".webp", rb"RIFF....WEBP", WebPImagePlugin.WebPImageFile),
    _format("GIF", ".gif", rb"GIF8[79]a", GifImagePlugin.GifImageFile),
]
