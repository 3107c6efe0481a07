"""Sources derived from targets: grey for colorization, a hole for inpainting."""

import hashlib
import math

import numpy as np
from jaxtyping import Float

from bbdm_jax.data.domain import luminance

Image = Float[np.ndarray, "height width channels"]


def derive_source(task: str, target: Image, name: str, rng: np.random.Generator | None) -> Image:
    """The source for a target in the model's range. Without `rng`, the hole is fixed by the name."""
    if task == "colorization":
        return grey(target)
    if rng is None:
        rng = np.random.default_rng(list(hashlib.sha256(name.encode(errors="surrogateescape")).digest()))
    source = target.copy()
    source[hole(target.shape[0], target.shape[1], rng)] = 0
    return source


def grey(image: Image) -> Image:
    """Grey in three channels, so that one autoencoder serves both sides."""
    return np.repeat(luminance(image), 3, axis=-1)


def hole(height: int, width: int, rng: np.random.Generator) -> tuple[slice, slice]:
    """Rows and columns of a rectangle that covers 25% to 50% of the image."""
    area = height * width
    share, aspect = rng.uniform(0.25, 0.5), math.exp(rng.uniform(-math.log(2), math.log(2)))
    rows = min(max(round(height * math.sqrt(share * aspect)), math.ceil(height / 4)), height)
    if width == 1:
        rows = min(rows, max(height // 2, 1))
    # Rounding must not take the area out of range.
    fewest, most = math.ceil(area / (4 * rows)), min(area // (2 * rows), width)
    columns = max(min(round(share * area / rows), most), fewest)
    top, left = int(rng.integers(height - rows + 1)), int(rng.integers(width - columns + 1))
    return slice(top, top + rows), slice(left, left + columns)
