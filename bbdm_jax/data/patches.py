"""The 3-D patches that a model of volumes trains on."""

import numpy as np

from bbdm_jax.data import resizing
from bbdm_jax.data.examples import Block, Examples


def patch_at(examples: Examples, i: int, rng: np.random.Generator, flip: bool = False) -> tuple[Block, Block]:
    """The source and target of a random patch that holds pair i. A smaller volume is mirrored to fill it."""
    depth, height, width = examples.spec.patch_shape
    slices = examples.slab(i, depth, int(rng.integers(depth)))
    top, left = resizing.crop_corner(examples.size_of(i), (height, width), rng)
    sides = examples.load_block(slices, slice(top, top + height), slice(left, left + width), flip=flip)
    padding = [(0, side - own) for side, own in zip((depth, height, width), sides[1].shape, strict=False)]
    source, target = (np.pad(block, [*padding, (0, 0)], "symmetric") for block in sides)
    return source, target
