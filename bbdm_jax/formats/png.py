"""PNG, at 8 or 16 bits."""

import io
import logging
from typing import IO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from bbdm_jax.formats.format import MAX_PIXELS, Format, Header, Opened, Region, starts_with
from bbdm_jax.formats.pixels import ORIENTATION, Pixels, header_of, over_white, squeezed, upright

# libpng reports harmless things (interlacing, old colour profiles) once for every file read.
logging.getLogger("imagecodecs").addFilter(lambda record: "PNG warning" not in record.getMessage())


def _open(file: IO[bytes], name: str) -> Opened:
    content = file.read()
    image = PngImagePlugin.PngImageFile(io.BytesIO(content))
    # Pillow finds an orientation that follows the pixels only by decoding them.
    readable = b"eXIf" in content and image.height * image.width <= MAX_PIXELS
    orientation = image.getexif().get(ORIENTATION) if readable else None

    def read(region: Region) -> Pixels:
        pixels = np.atleast_3d(imagecodecs.png_decode(content))  # Pillow would cut 16-bit colour to 8 bits.
        return upright(over_white(pixels) if pixels.shape[-1] in (2, 4) else pixels, orientation)[region]

    bits, coloured = content[24], content[25] & 2
    shape = image.height, image.width, 3 if coloured else 1
    return header_of(shape, np.uint16 if bits == 16 else np.uint8, orientation), read


def _write(pixels: Pixels, like: Header | None) -> bytes:
    return bytes(imagecodecs.png_encode(squeezed(pixels), level=3))


FORMATS = [
    Format(
        "png", "PNG", (".png",), starts_with(rb"\x89PNG\r\n\x1a\n"), _open, _write, picture=True, floats=False
    )
]
