"""Estimates the shift between a source and its target, whatever their contrasts.

Edges lie in the same places and run the same way on both sides, whichever side of them is brighter. So the
outer products of the normalised gradients (Haber and Modersitzki, 2006) are cross-correlated.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.resizing import crop_corner
from bbdm_jax.errors import listed, log
from bbdm_jax.system.threads import read_ahead

Volume = Float[np.ndarray, "z h w c"]

_BOX, _REACH = (24, 192, 192), (3, 16, 16)
_MIN_SIDE = 16
_CHANCE = 12.0  # A correlation below this, over the root of the number of pixels, may be noise.


class Bar(NamedTuple):
    """What a peak must reach to count: in pixels, in correlation, and in times that at no shift."""

    shift: float
    correlation: float
    gain: float


SHARED, SINGLE = Bar(0.75, 0.0, 1.15), Bar(1.5, 0.15, 1.5)


class Shift(NamedTuple):
    """Where the target lies from the source, in slices, rows and columns. `is_clear` if that is no chance."""

    offset: tuple[float, ...]
    is_clear: bool

    def __str__(self) -> str:
        axes = zip(self.offset, ("slices", "rows", "columns"), strict=True)
        return ", ".join(
            f"{round(step, 1) + 0:+.1f} {axis}" for step, axis in axes if axis != "slices" or abs(step) > 0.25
        )


def check_registration(examples: Examples, indices: Sequence[int]) -> None:
    """Warn of a shift in the cases of these pairs: one that they share, or one in single cases."""
    cases = {examples[i].case.name: i for i in indices} if examples.spec.task == "pairs" else {}
    boxes = zip(cases, read_ahead(lambda i: _box(examples, i), cases.values()), strict=True)
    files = examples.source.files if examples.source.files == examples.source.channels else 1
    maps: list[dict[str, tuple[np.ndarray, int]]] = [{} for _ in range(files)]
    for name, (source, target) in boxes:
        if source.shape[:3] == target.shape[:3] and min(source.shape[1:3]) >= _MIN_SIDE:
            for own, part in zip(maps, np.split(source, files, -1), strict=True):
                own[name] = correlations(part, target), target[..., 0].size
    for number, own in enumerate(filter(None, maps), 1):
        sources = f"source {number}" if files > 1 else "the sources"
        pooled = shift_of(
            np.mean([one for one, _ in own.values()], 0), sum(n for _, n in own.values()), SHARED
        )
        single = [
            f"{name}: {shift}" for name, found in own.items() if (shift := shift_of(*found, SINGLE)).is_clear
        ]
        cure = (
            "Register them: a model would learn the shift, or blur over it, and be scored as if it were true."
        )
        if pooled.is_clear:
            log.warning(f"The targets are shifted from {sources} by about {pooled}. {cure}")
        elif single:
            log.warning(
                f"In {len(single)} of {len(own)} cases looked at, the target is shifted from {sources}. "
                f"{cure}{listed(single, 5)}"
            )


def correlations(source: Volume, target: Volume) -> Float[np.ndarray, "slices rows columns"]:
    """At every shift up to `_REACH` either way. It is 0 at those beyond a quarter of a side."""
    sides = source.shape[:3]
    reach = [min(most, side // 4) for most, side in zip(_REACH, sides, strict=True)]
    size = [fft.next_fast_len(side + own, real=True) for side, own in zip(sides, reach, strict=True)]
    fields = _orientations(source), _orientations(target)
    ours, theirs = (fft.rfftn(field, size, (1, 2, 3)) for field in fields)
    every = fft.irfftn((ours.conj() * theirs).sum(0), size)
    near = every[np.ix_(*(np.arange(-own, own + 1) for own in reach))]
    near /= np.linalg.norm(fields[0]) * np.linalg.norm(fields[1]) + 1e-12
    return np.pad(near, [(most - own,) * 2 for most, own in zip(_REACH, reach, strict=True)])


def shift_of(found: Float[np.ndarray, "slices rows columns"], pixels: int, bar: Bar) -> Shift:
    """The peak of `correlations`, refined by a parabola along each axis."""
    peak, offset = tuple(map(int, np.unravel_index(found.argmax(), found.shape))), []
    for axis, centre in enumerate(_REACH):
        line = np.pad(np.moveaxis(found, axis, -1)[peak[:axis] + peak[axis + 1 :]], 1, "reflect")
        before, top, after = line[peak[axis] : peak[axis] + 3]
        offset.append(
            float(peak[axis] - centre + (after - before) / (2 * (2 * top - before - after) + 1e-12))
        )
    least = max(bar.correlation, bar.gain * found[_REACH], _CHANCE / pixels**0.5)
    return Shift(tuple(offset), bool(found[peak] > least and max(map(abs, offset)) >= bar.shift))


def _orientations(volume: Volume) -> Float[np.ndarray, "3 z h w"]:
    """Each in-plane product of the gradient with itself, scaled to below 1, less its local mean."""
    smooth = ndimage.gaussian_filter(volume / (volume.std((0, 1, 2)) + 1e-12), (0, 1, 1, 0))
    pairs = itertools.combinations_with_replacement(np.gradient(smooth, axis=(1, 2)), 2)
    products = np.stack([(a * b).sum(-1) for a, b in pairs])
    energy = products[0] + products[2]
    products /= energy + energy.mean() + 1e-12
    return products - ndimage.uniform_filter(products, (0, 0, 9, 9))


def _box(examples: Examples, i: int) -> list[Volume]:
    """The middle of the case that pair i is of, at its files' size. Gaps are made flat."""
    volume = examples.slab(i, len(examples.pairs))
    planes = [examples.pairs.read(z) for z in volume[max(len(volume) - _BOX[0], 0) // 2 :][: _BOX[0]]]
    boxes = []
    for side in zip(*planes, strict=True):
        top, left = crop_corner(side[0].shape, _BOX[1:], None)
        box = np.ma.stack([plane[top : top + _BOX[1], left : left + _BOX[2]] for plane in side])
        box = np.ma.masked_invalid(box.astype(np.float64))
        boxes.append(np.ma.filled(box - box.mean((0, 1, 2)), 0).astype(np.float32))
    is_aligned = planes[0][0].shape[:2] == planes[0][1].shape[:2]
    return boxes if is_aligned else [boxes[0], boxes[1][:0]]
