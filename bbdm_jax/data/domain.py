"""One side of a task: its channels, number type, file format and value scaling."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.format import Format
from bbdm_jax.formats.pixels import Pixels, check_values, over_white

# Outliers are held this far out in the model's range, so that one hot pixel cannot swamp an image.
LIMIT = 4.0


@dataclass(frozen=True)
class Domain:
    """`low` and `high`, one for each channel, are the file values that the model sees as -1 and 1."""

    channels: int
    dtype: str
    format: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    labels: bool = False

    @classmethod
    def eight_bit(cls, channels: int = 3, labels: bool = False) -> "Domain":
        format = known.for_values(known.PICTURE, np.dtype(np.uint8), channels).name
        return cls(channels, "uint8", format, (0.0,) * channels, (255.0,) * channels, labels)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Domain":
        return cls(**{**saved, "low": tuple(saved["low"]), "high": tuple(saved["high"])})

    def to_json(self) -> dict[str, Any]:
        return {**dataclasses.asdict(self), "low": list(self.low), "high": list(self.high)}

    def __str__(self) -> str:
        kind = "labels" if self.labels else "values"
        return f"{self.channels}-channel {self.dtype}, {kind} {min(self.low):.6g} to {max(self.high):.6g}"

    @property
    def is_picture(self) -> bool:
        """Whether these are ordinary 8-bit images, in which 0 is black and 255 is white."""
        return self.dtype == "uint8" and self.channels in (1, 3) and set(self.high) == {255}

    @property
    def is_colour(self) -> bool:
        return self.is_picture and self.channels == 3

    def to_model(self, pixels: np.ndarray, name: str) -> Float[np.ndarray, "height width channels"]:
        """An image (with or without a channel axis, of any number type) in the model's range."""
        return self.scale(self.conform(pixels, name))

    def conform(self, pixels: np.ndarray, name: str) -> Pixels:
        """The same picture with this domain's channels and units, without rounding."""
        pixels = np.asarray(pixels)
        if pixels.ndim not in (2, 3):
            raise UserError(f"{name} has shape {pixels.shape}. Give height x width (x channels).")
        check_values(pixels, name)
        pixels = np.atleast_3d(pixels)
        if pixels.dtype == bool:
            pixels = pixels.astype(np.uint8) * np.uint8(255 if self.is_picture else 1)
        if self.channels in (1, 3) and pixels.shape[-1] in (2, 4):
            pixels = self._without_alpha(pixels, name)
        return self._match_channels(self._match_units(pixels, name), name)

    def scale(self, pixels: Pixels) -> Float[np.ndarray, "height width channels"]:
        """Conformed pixels in the model's range."""
        middle, half = self._middle_and_half()
        x = np.subtract(pixels, middle, dtype=np.float32)
        x /= half
        return x if self.labels else np.clip(x, -LIMIT, LIMIT, out=x)

    def to_units(self, x: Float[np.ndarray, "*shape channels"]) -> Float[np.ndarray, "*shape channels"]:
        """Undoes the scaling, without rounding or clipping."""
        middle, half = self._middle_and_half()
        return np.asarray(x, np.float32) * half + middle

    def from_model(self, x: Float[np.ndarray, "*shape channels"]) -> np.ndarray:
        """The model's output in the files' own units and number type."""
        return self.as_stored(self.to_units(x))

    def as_stored(self, values: Float[np.ndarray, "*shape channels"]) -> np.ndarray:
        """Values in the files' units, rounded and clipped to their number type."""
        if self.labels:
            values = np.clip(values, self.low, self.high)
        if np.dtype(self.dtype).kind == "f":
            return values.astype(self.dtype)
        limits = np.iinfo(self.dtype)
        exact = values if limits.bits <= 16 else values.astype(np.float64)
        return np.clip(np.rint(exact), limits.min, limits.max).astype(self.dtype)

    def is_far_out(self, x: np.ndarray) -> bool:
        """Whether much of an image in the model's range lies far outside it, as if it had other units."""
        return not self.is_picture and bool(np.mean(np.abs(x) > 1.5) > 0.25)

    def bounds(self, pairs: Float[np.ndarray, "n 2 h w c"]) -> np.ndarray:
        """`from_model` for lows and highs. Whole numbers round inwards, which keeps the same truths in."""
        values = self.to_units(pairs)
        if np.dtype(self.dtype).kind != "f":
            middle = np.rint(values.mean(1))
            low, high = np.minimum(np.ceil(values[:, 0]), middle), np.maximum(np.floor(values[:, 1]), middle)
            values = np.stack([low, high], 1)
        return self.as_stored(values)

    def preview(self, x: Float[np.ndarray, "*shape channels"]) -> UInt8[np.ndarray, "*shape 3"]:
        """For the eye: the first three channels as red, green and blue."""
        shown = {1: [0, 0, 0], 2: [0, 1, 0]}.get(self.channels, [0, 1, 2])
        x = np.nan_to_num(np.asarray(x, np.float32)[..., shown])
        return np.rint((np.clip(x, -1, 1) + 1) * 127.5).astype(np.uint8)

    def _middle_and_half(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(self.low), np.array(self.high)
        return ((high + low) / 2).astype(np.float32), ((high - low) / 2).astype(np.float32)

    def _without_alpha(self, pixels: Pixels, name: str) -> Pixels:
        if pixels.dtype.kind == "u" and (self.is_picture or _is_opaque(pixels)):
            return over_white(pixels)
        if self.is_picture and np.ptp(pixels[..., -1]) == 0:
            return pixels[..., :-1]
        raise self._wrong_channels(pixels, name)

    def _match_units(self, pixels: Pixels, name: str) -> Pixels:
        if pixels.dtype == self.dtype or (self.labels and self.channels == 1 and not self.is_picture):
            return pixels
        if self.is_picture:
            return _as_eight_bit(pixels, name)
        if pixels.dtype == np.uint8 and not known.FORMATS[self.format].measures:
            if self.dtype == "uint16" and max(self.high) > 2**15:
                return pixels * np.uint16(257)
            if min(self.low) >= 0 and 0.5 < max(self.high) <= 1:
                return pixels / np.float32(255)
            if not 32 <= max(self.high) <= 512:
                raise UserError(
                    f"{name} is 8-bit, but the model's images are {self}. Give it in those units: "
                    "an 8-bit export has lost them."
                )
        return pixels

    def _match_channels(self, pixels: Pixels, name: str) -> Pixels:
        found = pixels.shape[-1]
        if found == self.channels:
            return pixels
        if (found, self.channels) == (1, 3) and len(set(self.high)) == 1 and self.dtype.startswith("uint"):
            return np.repeat(pixels, 3, axis=-1)
        if (found, self.channels) == (3, 1):
            if (pixels == pixels[..., :1]).all():
                return pixels[..., :1]
            if self.is_picture and not self.labels:
                return luminance(pixels)
        raise self._wrong_channels(pixels, name)

    def _wrong_channels(self, pixels: Pixels, name: str) -> UserError:
        return UserError(
            f"{name} has {pixels.shape[-1]} channel(s), but the model's images have {self.channels}. "
            "Give it the same channels, last in the array."
        )


def luminance(pixels: Pixels) -> Float[np.ndarray, "height width 1"]:
    """ITU-R 601 grey, written so that a pixel that is already grey keeps its value exactly."""
    red, green, blue = np.split(pixels.astype(np.float32, copy=False), 3, axis=-1)
    return green + np.float32(0.299) * (red - green) + np.float32(0.114) * (blue - green)


def _is_opaque(pixels: Pixels) -> bool:
    return pixels.dtype.kind == "u" and pixels[..., -1].min() == np.iinfo(pixels.dtype).max


def _as_eight_bit(pixels: Pixels, name: str) -> Pixels:
    """A deeper copy of a picture on the scale 0 to 255, judging its white from its values."""
    low, high = float(pixels.min()), float(pixels.max())
    values = pixels.astype(np.float32)
    if pixels.dtype.kind == "f":
        if low >= -0.05 and high <= 1.05:
            return values * 255
        if low >= -1.05 and high <= 1.05:
            return (values + 1) * 127.5
    if low >= 0 and high <= 255:
        return values
    if low >= 0 and high <= 65535 and pixels.dtype.kind != "f":
        return values / 257
    raise UserError(
        f"{name} holds {pixels.dtype} values from {low:.6g} to {high:.6g}, but the model's images are 8-bit. "
        "Scale it to 0-255, or to 0-1 as floats."
    )


def fit_domain(sample: Sequence[Pixels], names: Sequence[str], format: Format, labels: bool) -> Domain:
    """The domain of the images in `sample`, which come from files of the given format."""
    if all(_is_opaque(one) for one in sample if one.shape[-1] in (2, 4)):  # Otherwise the channel is data.
        sample = [one[..., :-1] if one.shape[-1] in (2, 4) else one for one in sample]
    counts = {one.shape[-1]: name for one, name in zip(sample, names, strict=True)}
    dtype = _common_dtype(sample, names)
    channels = max(counts)
    if len(counts) > 1:
        if channels > 4 or dtype.kind != "u":
            found = "; ".join(f"{name} has {count}" for count, name in counts.items())
            raise UserError(f"Images of one side differ in channels: {found}. Give them all the same.")
        channels = 3 if channels > 2 else 1

    top = max(float(one.max()) for one in sample)
    if dtype == np.uint8:
        # Masks and class numbers would otherwise use a sliver of the range.
        small = 0 < top < (128 if labels and channels == 1 else 32)
        low, high = np.zeros(1), np.array([2 ** int(top).bit_length() - 1 if small else 255])
    else:
        shared = len(counts) > 1 or (channels == 3 and dtype.kind == "u")  # Keeps the colour balance.
        values = np.concatenate([one.reshape(-1, 1 if shared else channels) for one in sample])
        low, high = _value_range(values.astype(np.float64), robust=not labels)
    lows, highs = (tuple(float(v) for v in np.broadcast_to(end, channels)) for end in (low, high))
    return Domain(channels, dtype.name, known.for_values(format, dtype, channels).name, lows, highs, labels)


def _common_dtype(sample: Sequence[Pixels], names: Sequence[str]) -> np.dtype:
    dtypes = {one.dtype: name for one, name in zip(sample, names, strict=True)}
    if len(dtypes) == 1 or np.dtype(np.uint8) not in dtypes:
        return np.result_type(*dtypes)
    deep = [one for one in sample if one.dtype != np.uint8]
    if all(one.dtype == np.uint16 for one in deep) and not 255 < max(one.max() for one in deep) < 2**14:
        return np.dtype(np.uint8)  # Pictures, some of them saved with 16 bits.
    found = "; ".join(f"{name} is {dtype}" for dtype, name in dtypes.items())
    raise UserError(f"Images of one side differ in number type: {found}. Save them all in the same units.")


def _value_range(values: Float[np.ndarray, "count channels"], robust: bool) -> tuple[np.ndarray, np.ndarray]:
    """Minimum to maximum, unless a few values lie far outside all the others."""
    low, high = values.min(0), values.max(0)
    if robust:
        inner_low, inner_high = np.quantile(values, [0.0005, 0.9995], axis=0)
        span = inner_high - inner_low
        low = np.where((span > 0) & (inner_low - low > span), inner_low - span / 4, low)
        high = np.where((span > 0) & (high - inner_high > span), inner_high + span / 4, high)
    return low, np.where(high > low, high, low + np.maximum(1, np.abs(low)))
