"""Infers the white level when a model of 8-bit pictures is given 16-bit or float images."""

import functools
import threading
from collections.abc import Callable, Iterable

import numpy as np

from bbdm_jax.errors import UserError, log
from bbdm_jax.formats.pixels import Pixels, present

Extremes = Callable[[bool], tuple[float, float] | None]
"""(for floats or for integers) -> the minimum and maximum over a job's images; None to go image by image."""

_DEPTHS = (8, 10, 12, 14, 16)


def of_job(images: Callable[[], Iterable[np.ndarray]], decides: bool = True) -> Extremes:
    """The extremes of a job's `images`, which are read once, and only when an input is not 8-bit.

    If `decides` is false, as in legacy runs, they are used only to warn.
    """
    lock = threading.Lock()

    @functools.cache
    def found() -> dict[bool, list[float]]:
        ends: dict[bool, list[float]] = {False: [], True: []}
        for image in images():
            if image.dtype != np.uint8 and (values := present(np.atleast_3d(image))).size:
                ends[image.dtype.kind == "f"] += [float(values.min()), float(values.max())]
        if 255 < (top := max(ends[False], default=0)) < 2**14:
            bits = _bits(top) if decides else 16
            log.warning(
                f"The model's sources are 8-bit, but these reach {top:g}. They are read as {bits}-bit "
                f"images, with white at {2**bits - 1}. If that is wrong, save them with 8 bits."
            )
        return ends

    def extremes(floats: bool) -> tuple[float, float] | None:
        with lock:
            ends = found()[floats]
        return (min(ends, default=0), max(ends, default=0)) if decides else None

    return extremes


def _bits(top: float) -> int:
    return next(bits for bits in _DEPTHS if top < 2**bits)


def as_eight_bit(pixels: Pixels, name: str, extremes: Extremes | None) -> Pixels:
    """Rescale a 16-bit or float picture to 0-255, by the job's `extremes` or else by its own."""
    is_float = pixels.dtype.kind == "f"
    shared = extremes and extremes(is_float)
    low, high = shared or (float(pixels.min()), float(pixels.max()))
    values = pixels.astype(np.float32)
    if is_float:
        if low >= -0.05 and high <= 1.05:
            return values * 255
        if low >= -1.05 and high <= 1.05:
            return (values + 1) * 127.5
    if low >= 0 and high <= 255:
        return values
    if low >= 0 and high <= 65535 and not is_float:
        if shared and _bits(high) < 16:
            return np.minimum(values / 2 ** (_bits(high) - 8), 255)
        return values / 257
    raise UserError(
        f"{name}{', or another input,' * bool(shared)} holds {pixels.dtype} values from {low:.6g} to "
        f"{high:.6g}, but the model's images are 8-bit. Scale it to 0-255, or to 0-1 as floats."
    )
