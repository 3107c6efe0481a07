"""Resizing and cropping, at full precision for any number of channels."""

import numpy as np
from jaxtyping import Float
from PIL import Image

from bbdm_jax.data.precision import float_type_of
from bbdm_jax.formats.pixels import Pixels


def resize(
    pixels: Pixels, size: tuple[int, int], *, nearest: bool = False
) -> Float[np.ndarray, "h w channels"]:
    """Antialiased bilinear, or nearest for label maps. The result is float32, unless that is too coarse.

    NaNs are left out of the interpolation. A pixel is NaN if they would have had most of its weight.
    """
    dtype = float_type_of(pixels)
    if pixels.shape[:2] == size:
        return pixels.astype(dtype, copy=False)
    if dtype == np.float64:  # Pillow has no such type, so it is given the range from 0 to 1.
        low, high = (end.reduce(pixels, (0, 1)).astype(dtype) for end in (np.fmin, np.fmax))
        unit = ((pixels - low) / np.where(high > low, high - low, 1)).astype(np.float32)
        return resize(unit, size, nearest=nearest) * (high - low) + low
    if not nearest and pixels.dtype.kind == "f" and (missing := np.isnan(pixels)).any():
        weights = resize(~missing, size)
        return resize(np.where(missing, 0, pixels), size) / np.where(
            weights >= 0.5, weights, np.float32(np.nan)
        )
    method = Image.Resampling.NEAREST if nearest else Image.Resampling.BILINEAR
    planes = np.ascontiguousarray(np.moveaxis(pixels, -1, 0), np.float32)
    return np.stack([np.asarray(Image.fromarray(plane).resize(size[::-1], method)) for plane in planes], -1)


def crop_corner(
    shape: tuple[int, ...], size: tuple[int, int], rng: np.random.Generator | None
) -> tuple[int, int]:
    """Top and left of a random crop, or of the central one without `rng`."""
    spare = np.maximum(np.subtract(shape[:2], size), 0)
    top, left = spare // 2 if rng is None else rng.integers(spare + 1)
    return int(top), int(left)


def crop(pixels: Pixels, corner: tuple[int, int], size: tuple[int, int]) -> np.ndarray:
    """The window at `corner`. An image smaller than the window is mirrored to fill it."""
    (top, left), (height, width) = corner, size
    window = pixels[top : top + height, left : left + width]
    if window.shape[:2] == size:
        return window
    return np.pad(window, ((0, height - window.shape[0]), (0, width - window.shape[1]), (0, 0)), "symmetric")
