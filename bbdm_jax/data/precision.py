"""When float32 is too coarse for a file's values."""

from typing import Any

import numpy as np

_LARGEST_OFFSET = 1024  # In widths of the values' range. It leaves float32 14 of its 24 bits for the range.
_SMALLEST, _LARGEST = 1e-30, 1e30


def float_type(dtype: Any, low: Any, high: Any) -> np.dtype:
    """float32, or float64 for a wider type whose values lie far from zero, or near the ends of float32."""
    dtype, reach = np.dtype(dtype), np.maximum(np.abs(np.float64(low)), np.abs(np.float64(high)))
    is_wide = dtype.itemsize > (4 if dtype.kind == "f" else 2)
    is_far = reach > _LARGEST_OFFSET * (np.float64(high) - np.float64(low))
    is_extreme = (reach > _LARGEST) | ((reach > 0) & (reach < _SMALLEST))
    return np.dtype(np.float64 if is_wide and np.any(is_far | is_extreme) else np.float32)


def float_type_of(pixels: np.ndarray) -> np.dtype:
    """`float_type` for an image, from each channel's extremes, ignoring NaN."""
    if pixels.dtype.itemsize <= 2 or pixels.dtype == np.float32:
        return np.dtype(np.float32)
    values = np.asarray(pixels).reshape(-1, pixels.shape[-1])
    return float_type(pixels.dtype, np.fmin.reduce(values), np.fmax.reduce(values))
