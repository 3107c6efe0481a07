"""PNG, at 8 or 16 bits."""

import io
import logging
from typing import IO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from bbdm_jax.formats.format import MAX_PIXELS, Begin, Format, Header, Opened, Reading, Values, starts_with
from bbdm_jax.formats.pixels import ORIENTATION, Pixels, over_white, picture, squeezed

# libpng reports harmless things (interlacing, old colour profiles) once for every file read.
logging.getLogger("imagecodecs").addFilter(lambda record: "PNG warning" not in record.getMessage())


def _open(file: IO[bytes], path: str, reading: Reading) -> Opened:
    content = file.read()
    image = PngImagePlugin.PngImageFile(io.BytesIO(content))
    # Pillow finds an orientation that follows the pixels only by decoding them.
    readable = b"eXIf" in content and image.height * image.width <= MAX_PIXELS
    orientation = image.getexif().get(ORIENTATION) if readable else None

    def decode() -> Pixels:
        pixels = np.atleast_3d(imagecodecs.png_decode(content))  # Pillow would cut 16-bit colour to 8 bits.
        return over_white(pixels) if pixels.shape[-1] in (2, 4) else pixels

    bits, coloured = content[24], content[25] & 2
    shape = image.height, image.width, 3 if coloured else 1
    return picture(shape, np.uint16 if bits == 16 else np.uint8, orientation, decode)


def _write(values: Values, like: Header, begin: Begin) -> None:
    with begin(0) as file:
        file.write(imagecodecs.png_encode(squeezed(values[0]), level=3))


FORMATS = [
    Format(
        "png",
        "PNG",
        (".png",),
        starts_with(rb"\x89PNG\r\n\x1a\n"),
        _open,
        _write,
        stacks=False,
        picture=True,
        floats=False,
    )
]
