"""Images for display: labelled preview sheets, strips and animations."""

import io
import os
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import UInt8
from PIL import Image, ImageDraw, ImageFont

from bbdm_jax.system import files

Preview = UInt8[np.ndarray, "_height _width 3"]

_SMALLEST, _LARGEST = 96, 512  # Of a cell's longer side.
_GAP, _HEADER = 4, 22
_PAPER = (232, 232, 232)


def is_sheet(file: IO[bytes]) -> bool:
    """Whether `save_sheet` wrote it: a PNG with our background colour along the top and left margins."""
    try:
        with Image.open(file, formats=["PNG"]) as image:
            pixels = np.asarray(image.convert("RGB"))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return False
    paper = (pixels == _PAPER).all(-1)
    return bool(paper[0].all() and paper[:, : _GAP - 1].all() and not paper[:_HEADER].all())


def save_sheet(
    path: str | os.PathLike[str],
    columns: Mapping[str, Sequence[Preview] | np.ndarray],
    smallest: int = _SMALLEST,
) -> None:
    """Writes a PNG with one labelled column for each key. Small pictures are enlarged, all alike."""
    longest = max(max(image.shape[:2]) for column in columns.values() for image in column)
    factor = -(-smallest // longest)
    cells = {label: [_cell(image, factor) for image in column] for label, column in columns.items()}
    font = ImageFont.load_default(14)
    every = [cell for column in cells.values() for cell in column]
    width = max([cell.width for cell in every] + [int(font.getlength(label)) for label in cells]) + _GAP
    height = max(cell.height for cell in every) + _GAP
    rows = max(map(len, cells.values()))
    sheet = Image.new("RGB", (_GAP + width * len(cells), _HEADER + height * rows), _PAPER)
    draw = ImageDraw.Draw(sheet)
    for x, (label, column) in enumerate(cells.items()):
        left = _GAP + x * width
        draw.text((left + (width - _GAP - font.getlength(label)) / 2, 3), label, fill="black", font=font)
        for y, cell in enumerate(column):
            sheet.paste(cell, (left, _HEADER + y * height))
    files.write_atomically(path, _encode(sheet))


def encode_strip(frames: Sequence[Preview] | np.ndarray) -> bytes:
    """A PNG of the frames from left to right."""
    return _encode(Image.fromarray(np.concatenate([np.asarray(_cell(frame)) for frame in frames], axis=1)))


def encode_animation(frames: Sequence[Preview] | np.ndarray) -> bytes:
    """A looping GIF that rests on its first and last frames."""
    first, *rest = (_cell(frame) for frame in frames)
    durations = [150] * len(frames)
    durations[0], durations[-1] = 600, 1200
    return _encode(first, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def encode_thumbnail(pixels: Preview, side: int) -> bytes:
    image = Image.fromarray(np.ascontiguousarray(pixels))
    image.thumbnail((side, side))
    return _encode(image)


def _encode(image: Image.Image, format: str = "PNG", **options: Any) -> bytes:
    image.save(buffer := io.BytesIO(), format, **options)
    return buffer.getvalue()


def _cell(pixels: Preview, factor: int = 0) -> Image.Image:
    image = Image.fromarray(np.ascontiguousarray(pixels))
    factor = factor or -(-_SMALLEST // max(image.size))
    image = image.resize((image.width * factor, image.height * factor), Image.Resampling.NEAREST)
    image.thumbnail((_LARGEST, _LARGEST))
    return image
