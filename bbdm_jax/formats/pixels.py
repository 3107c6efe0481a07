"""Arrays of height x width x channels, and what several formats do to them."""

import numpy as np
from jaxtyping import Bool, Shaped

from bbdm_jax.errors import UserError

Pixels = Shaped[np.ndarray, "height width channels"]
"""Where some pixels hold no data, it is a masked array, and all their channels are masked."""
ORIENTATION = 274
"""The number of the EXIF and TIFF tag."""
_HUGE = 1e38  # Files declare -FLT_MAX as nodata with various roundings.


def check_values(array: np.ndarray, name: str) -> None:
    if array.dtype.kind not in "buif" or not array.size:
        raise UserError(
            f"{name} holds {array.dtype} values of shape {array.shape}, not an image. "
            "Save it as integers or real numbers."
        )
    if (
        array.dtype.kind in "iu"
        and array.itemsize == 8
        and np.abs(np.asarray(array), dtype=float).max() > 2**53
    ):
        raise UserError(
            f"{name} holds whole numbers beyond 2^53, which float64 cannot tell apart. Subtract their offset."
        )
    if array.dtype.kind == "f" and not np.isfinite(array := np.ma.getdata(array)).all():
        raise UserError(
            f"{name} holds {np.count_nonzero(~np.isfinite(array)):,} NaN or infinite value(s). "
            "Replace them (numpy.nan_to_num) or remove the file."
        )


def without_nodata(array: np.ndarray, nodata: float | None) -> np.ndarray:
    """Mask the pixels where any channel is NaN, near +-FLT_MAX, or `nodata`.

    If `nodata` is an unsigned type's black or white, all channels must have it.
    """
    before, array = missing_in(array), np.asarray(array)
    missing = np.zeros(array.shape[:-1], bool) if before is None else before
    if array.dtype.kind == "f":
        missing |= (np.isnan(array) | ((np.abs(array) >= np.float64(_HUGE)) & np.isfinite(array))).any(-1)
    if nodata is not None and (abs(nodata) < _HUGE or np.isinf(nodata)):
        is_end = array.dtype.kind == "u" and nodata in (0, np.iinfo(array.dtype).max)
        missing |= (np.all if is_end else np.any)(array == nodata, -1)
    return masked(array, missing)


def masked(array: np.ndarray, missing: Bool[np.ndarray, "*shape"] | None) -> np.ndarray:
    """Mask these pixels too. They take a valid pixel's value, so the minimum and maximum are unchanged."""
    if missing is None or not missing.any():
        return array
    if (before := missing_in(array)) is not None:
        missing = missing | before
    values = np.array(array)
    values[missing] = 0 if missing.all() else values[np.unravel_index(missing.argmin(), missing.shape)]
    return np.ma.MaskedArray(values, np.broadcast_to(missing[..., None], values.shape))


def missing_in(array: np.ndarray) -> Bool[np.ndarray, "*shape"] | None:
    return np.asarray(np.ma.getmaskarray(array).any(-1)) if np.ma.is_masked(array) else None


def present(array: np.ndarray) -> Shaped[np.ndarray, "pixels channels"]:
    missing, values = missing_in(array), np.ma.getdata(array)
    return values.reshape(-1, values.shape[-1]) if missing is None else values[~missing]


def over_white(pixels: Pixels) -> Pixels:
    """Unsigned pixels whose last channel is opacity, as they look on a white page."""
    white = np.iinfo(pixels.dtype).max
    colour, alpha = pixels[..., :-1], pixels[..., -1:]
    if alpha.min() == white:
        return colour
    return np.rint(white - (white - colour) * (alpha / np.float32(white))).astype(pixels.dtype)


def upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    """Apply an EXIF orientation to an image, or to each image of a stack."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        pixels = np.flip(pixels, -2)
    if orientation in (3, 4, 7, 8):
        pixels = np.flip(pixels, -3)
    return pixels


def squeezed(pixels: np.ndarray) -> np.ndarray:
    """Drop the channel axis if there is only one channel."""
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
