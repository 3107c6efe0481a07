"""The built-in demo task: outlines of shapes -> the same shapes, filled with any vivid colour."""

import colorsys
import zlib
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bbdm_jax.formats.pixels import Pixels

SIZE = 32
_VERSION = 1  # Raise when the drawing changes, so that cached latents are made again.


@dataclass(frozen=True)
class Shapes:
    """Pairs drawn on demand. The outline says nothing of the colour, so the task is one-to-many."""

    split: str
    count: int

    def __len__(self) -> int:
        return self.count

    def name(self, i: int) -> str:
        return f"{self.split}_{i:04d}"

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        rng = np.random.default_rng([zlib.crc32(self.split.encode()), i])
        if rng.random() < 0.65:
            distance = _distance(rng, SIZE / 2 + rng.uniform(-3, 3, 2), rng.uniform(9, 12))
        else:
            offset = np.array([7.0, rng.choice([-7.0, 7.0])])
            distance = np.minimum(
                *(_distance(rng, SIZE / 2 + s * offset, rng.uniform(6.5, 8)) for s in (-1, 1))
            )
        colour = np.array(colorsys.hsv_to_rgb(rng.random(), 0.9, 0.9))
        ink = np.clip(1.3 - np.abs(distance), 0, 1)[..., None]
        fill = np.clip(0.5 - distance, 0, 1)[..., None]
        source, target = np.repeat(1 - ink, 3, axis=-1), 1 + fill * (colour - 1)
        return np.rint(source * 255).astype(np.uint8), np.rint(target * 255).astype(np.uint8)

    def fingerprint(self) -> str:
        return f"shapes-{_VERSION}-{self.split}-{self.count}"


def _distance(rng: np.random.Generator, centre: np.ndarray, radius: float) -> Float[np.ndarray, "size size"]:
    """Signed distance in pixels to the edge of a random circle, triangle, square or diamond."""
    y, x = np.mgrid[:SIZE, :SIZE] + 0.5 - centre[:, None, None]
    kind = rng.integers(4)
    if kind == 0:
        return np.hypot(x, y) - radius
    sides, turn, reach = ((3, np.pi / 2, 0.58), (4, 0.0, 0.85), (4, np.pi / 4, 0.75))[kind - 1]
    angles = turn + 2 * np.pi * np.arange(sides) / sides
    return np.max([x * np.cos(angle) + y * np.sin(angle) for angle in angles], axis=0) - reach * radius
