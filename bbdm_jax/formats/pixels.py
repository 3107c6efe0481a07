"""Arrays of height x width x channels, and what several formats do to them."""

from typing import Any

import numpy as np
from jaxtyping import Shaped

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import Header

Pixels = Shaped[np.ndarray, "height width channels"]
ORIENTATION = 274
"""The number of the EXIF and TIFF tag."""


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


def channels_last(array: np.ndarray) -> Pixels:
    """Channels are taken to come first only when that axis is plainly too short to be the height."""
    if array.ndim == 3 and array.shape[2] > 4 and array.shape[0] < min(33, *array.shape[1:]):
        return np.moveaxis(array, 0, -1)
    return np.atleast_3d(array)


def upright(pixels: Pixels, orientation: int | None) -> Pixels:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels


def header_of(shape: tuple[int, ...], dtype: Any, orientation: int | None = None) -> Header:
    """Of an image that is stored in this orientation."""
    as_read = np.dtype(np.uint8 if dtype == np.bool_ else dtype).newbyteorder("=")
    return Header("YXC", upright(np.broadcast_to(False, shape), orientation).shape, as_read)


def squeezed(pixels: Pixels) -> np.ndarray:
    """As files hold them: a lone channel has no axis."""
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
