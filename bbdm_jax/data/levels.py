"""Per-scan intensity normalisation, for scans in arbitrary units such as MRI."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bbdm_jax.data.views import View
from bbdm_jax.formats.format import ALL
from bbdm_jax.formats.pixels import present

Levels = Float[np.ndarray, " channels"]

_WHOLE = 2**24  # Pixels. Of a larger scan, windows are read.
_WINDOW, _ACROSS, _SLICES = 256, 4, 8
_SIGNED = 0.25
"""A scan with values below -_SIGNED times its foreground median is taken as calibrated, like CT."""
_UNEVEN_TARGETS, _VARIED, _TOO_VARIED = 2.0, 1.25, 4.0
"""Thresholds on the ratio of the brightest scan's foreground median to the dimmest's."""
_ALIKE = 1.15  # Thick slices mix the foreground with its surroundings, and dim it a little.


class Brightness(NamedTuple):
    """For each channel of a scan: its foreground's median (0 if blank), and its 1st percentile."""

    level: Levels
    darkest: Levels


def brightness(read: Callable[[slice, slice, slice], np.ndarray], shape: Sequence[int]) -> Brightness:
    """The foreground is every value above the mean magnitude, so its median scales with any gain."""
    if np.prod(shape[:3]) <= _WHOLE:
        values = present(read(ALL, ALL, ALL))
    else:
        spreads = zip(shape, (1, _WINDOW, _WINDOW), (_SLICES, _ACROSS, _ACROSS), strict=False)
        spans = [
            [
                slice(k, k + side)
                for k in sorted({(2 * i + 1) * max(size - side, 0) // (2 * n) for i in range(n)})
            ]
            for size, side, n in spreads
        ]
        values = np.concatenate([present(read(*region)) for region in itertools.product(*spans)])
    found = np.zeros((2, values.shape[-1]))
    for k, channel in enumerate(values.T if len(values) else ()):
        size = np.abs(channel, dtype=np.float64)
        found[:, k] = np.median(size[size >= min(size.mean(), size.max())]), np.quantile(channel, 0.01)
    return Brightness(*found)


def of_array(planes: np.ndarray) -> Brightness:
    return brightness(lambda *region: planes[region], planes.shape)


def may_be_arbitrary(view: View) -> list[bool]:
    """For each channel, whether it is MRI, or a patient's volume that does not say what it is."""
    each = [
        scan.format.medical
        and not view.labels
        and scan.header.dtype != np.uint8
        and (scan.header.modality == "MR" if scan.header.modality else scan.header.shape[0] > 1)
        for scan in view.scans
        for _ in range(scan.header.shape[-1])
    ]
    return [each[k] for k in view.chosen]


def choose(
    scales: Sequence[str],
    candidates: Sequence[Sequence[bool]],
    seen: Sequence[Sequence[Brightness]],
    upscales: bool = False,
) -> list[tuple[float, ...]]:
    """For the sources and the targets: the median that each channel is normalised to, or 0 to keep its units.

    `seen` has the same scans for both sides, or none for a side that is sure to keep its units.
    """
    levels = [np.array([one.level for one in side]) for side in seen]
    chosen = [np.array(one) & (scale == "auto") for one, scale in zip(candidates, scales, strict=True)]
    for own, side, level in zip(chosen, seen, levels, strict=True):
        if own.any():
            own &= np.mean(np.array([one.darkest for one in side]) < -_SIGNED * level, 0) < 0.5
    if chosen[1].any():
        spread, follows = _spread(levels[1]), chosen[0].any() and _follow(levels[0], levels[1], upscales)
        if follows and (spread < _TOO_VARIED).all():  # The source's intensity predicts the target's.
            chosen[0][:] = False
        chosen[1] &= spread > (_TOO_VARIED if follows else _UNEVEN_TARGETS)
    typical = []
    for own, scale, level in zip(chosen, scales, levels, strict=True):
        used = own | (scale == "scan")
        medians = [np.median(one[one > 0]) if one.any() else 1.0 for one in level.T]
        typical.append(tuple(np.where(used, medians, 0.0).tolist()) if used.any() else ())
    return typical


def _spread(levels: Float[np.ndarray, "scans channels"]) -> Levels:
    return levels.max(0) / np.where(levels > 0, levels, np.inf).min(0)


def _follow(
    sources: Float[np.ndarray, "scans _"], targets: Float[np.ndarray, "scans _"], upscales: bool
) -> bool:
    """Whether the targets' intensities vary between scans, in proportion to the sources'.

    Finer targets that are each as bright as their source need not be seen to vary.
    """
    lit = (sources[:, 0] > 0) & (targets[:, 0] > 0)
    source, target = np.log(sources[lit, 0]), np.log(targets[lit, 0])
    if upscales and lit.any() and np.abs(target - source).max() < np.log(_ALIKE):
        return True
    return bool(
        lit.sum() >= 3 and np.ptp(target) > np.log(_VARIED) and (target - source).std() < target.std() / 3
    )
