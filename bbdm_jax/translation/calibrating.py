"""Calibration: measuring a model's errors, group by group, on pairs that it never trained on."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bbdm_jax.bridge import risk_control
from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.label_maps import present_in
from bbdm_jax.data.manifest import rank
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import FLAT_SCALE, Estimate
from bbdm_jax.run.calibration import COVERS, Calibration
from bbdm_jax.translation import intervals
from bbdm_jax.translation.translator import Translator

MAX_GROUPS, MAX_PIXELS = 500, 2**25
"""The groups share that many pixels equally. Of a larger group, windows are drawn at random."""
SAMPLED_PIXELS = 2**20
"""The samples' spread is measured on about this many."""
_SCORED_GROUPS, _SCORED_PIXELS = 100, 2**24
_WINDOW = 256
_MIN_SLABS = 4  # That a group's pixels are drawn from, if it has them.


class Window(NamedTuple):
    """Part of a group's pairs. Unless it was `drawn`, it is measured only for the regions in it."""

    group: str
    id: ImageId
    source: np.ndarray
    target: np.ndarray
    labels: np.ndarray | None
    drawn: bool


def groups_of(examples: Examples, most: int = MAX_GROUPS) -> dict[str, list[int]]:
    """The pairs of each group that is measured."""
    groups = collections.defaultdict(list)
    for i in range(len(examples)):
        groups[examples[i].case.group].append(i)
    return {group: groups[group] for group in sorted(groups, key=rank)[:most]}


def measure(models: Sequence[tuple[Translator, Examples]], shares_groups: bool) -> Calibration:
    """Of translators that have an interval, each on its own pairs. No group has pairs with two of them."""
    first = models[0][0]
    steps, eta = max(first.default_steps, 2), first.run.settings.sample.eta
    groups = [groups_of(examples, math.ceil(MAX_GROUPS / len(models))) for _, examples in models]
    total, seen, sampled, variance, error = sum(map(len, groups)), set[str](), 0, 0.0, 0.0
    histograms: dict[int, dict[str, np.ndarray]] = collections.defaultdict(dict)  # By label; 0 is the scan.
    for (translator, examples), own in zip(models, groups, strict=True):
        translator.calibrate(None)
        windows = (w for group in own for w in _windows(examples, group, own[group], MAX_PIXELS // total))
        for batch in _batches(windows, 1 if examples.spec.is_3d else translator.batch_size):
            sources, targets = (
                np.stack([one.source for one in batch]),
                np.stack([one.target for one in batch]),
            )
            for label, group, needed in _needed_factors(translator.median_and_scale(sources), batch):
                histograms[label][group] = histograms[label].get(group, 0) + risk_control.histogram(needed)
            seen.update(one.group for one in batch)
            if batch[0].drawn and sampled <= SAMPLED_PIXELS * len(seen) / total:
                samples = translator.translate(sources, [one.id for one in batch], steps=steps, samples=2)
                present, sampled = ~np.isnan(targets), sampled + targets[..., 0].size
                variance += float(samples.var(1, ddof=1)[present].sum(dtype=np.float64))
                error += float(np.square(samples.mean(1) - targets)[present].sum(dtype=np.float64))
    if not histograms[0]:
        raise UserError("The calibration set holds no data. Check its masks, or set data.calibration=0.")
    labels = sorted(histograms.keys() - {0})
    risks = [risk_control.Risk.of(list(histograms[label].values())) for label in (0, *labels)]
    return Calibration(
        *(steps, eta, risks[0].groups, shares_groups),
        spread=math.sqrt((1 + 1 / 2) * variance / error) if error else 1.0,
        losses=np.array([risk.losses for risk in risks]),
        counts=np.array([risk.groups for risk in risks]),
        labels=np.array(labels, np.int64),
        slice_correlation=first.slice_correlation,
    )


def mean_error(translator: Translator, examples: Examples) -> tuple[float, int]:
    """The mean over groups of the absolute error in the targets' units, and their number.

    It is the estimate's, if the method has an interval, and else that of one sample.
    """
    groups, sums = (
        groups_of(examples, _SCORED_GROUPS),
        collections.defaultdict[str, np.ndarray](lambda: np.zeros(2)),
    )
    windows = (
        w for group in groups for w in _windows(examples, group, groups[group], _SCORED_PIXELS // len(groups))
    )
    steps, to_units = 1 if translator.run.method.has_interval else None, examples.target.to_units
    for batch in _batches(windows, 1 if examples.spec.is_3d else translator.batch_size):
        outputs = translator.translate(
            np.stack([one.source for one in batch]), [one.id for one in batch], steps=steps
        )
        for window, (output,) in zip(batch, outputs, strict=True):
            errors = np.abs(to_units(output) - to_units(window.target))
            sums[window.group] += np.nansum(errors, dtype=np.float64), np.isfinite(errors).sum()
    means = [total / count for total, count in sums.values() if count]
    return float(sum(means) / max(len(means), 1)), len(means)


def _needed_factors(
    estimate: Estimate, batch: list[Window]
) -> Iterator[tuple[int, str, Float[np.ndarray, " values"]]]:
    """By label and group, the factor at which the interval just covers each value.

    Background that is rightly predicted to be flat is left out, so that it cannot make up for the rest.
    """
    for row, window in enumerate(batch):
        residual, present = window.target - estimate.median[row], ~np.isnan(window.target)
        beyond = np.maximum(np.abs(residual) - FLAT_SCALE, 0)
        needed = {
            cover: beyond
            / np.where(residual < 0, *(side[row] for side in intervals.offsets_of(estimate, cover)))
            for cover in COVERS
        }
        if window.drawn and present.any():
            is_flat = (estimate.scale[row] < 2 * FLAT_SCALE) & (beyond == 0)
            yield 0, window.group, needed["all"][present & ~is_flat]
        if window.labels is not None:
            labels = np.where(present, window.labels[..., None], 0)
            yield from ((one, window.group, needed["regions"][labels == one]) for one in present_in(labels))


def _batches(windows: Iterator[Window], rows: int) -> Iterator[list[Window]]:
    for _, alike in itertools.groupby(windows, lambda window: window.source.shape):
        while batch := list(itertools.islice(alike, rows)):
            yield batch


def _windows(examples: Examples, group: str, indices: list[int], pixels: int) -> Iterator[Window]:
    """Windows that do not overlap, in random order, until they hold `pixels`; and as many with regions."""
    rng, slabs = np.random.default_rng(rank(group)), _slabs(examples, indices)
    drawn = in_regions = 0
    for k in rng.permutation(len(slabs)):
        if drawn >= pixels and (in_regions >= pixels or not examples.labelled):
            return
        i, slices, others = slabs[k]
        whole = () if slices else examples.load_whole(i, neighbours=True)
        cells = _cells(whole[1].shape[:2] if whole else examples.size_of(i), examples.spec.shape)
        until = min(drawn + pixels / min(len(slabs), _MIN_SLABS), pixels) if cells[1:] else pixels
        for box in (cells[j] for j in rng.permutation(len(cells))):
            if drawn >= until and (in_regions >= pixels or not examples.labelled):
                break
            source, target = (side[box] for side in whole) if whole else examples.load_block(slices, *box)
            labels = target[..., -1] if examples.labelled else None
            target = target[..., : examples.target.channels].copy()
            target[others] = np.nan
            is_drawn, has_regions = drawn < until, labels is not None and bool(labels.any())
            drawn, in_regions = (
                drawn + is_drawn * target[..., 0].size,
                in_regions + has_regions * target[..., 0].size,
            )
            if is_drawn or has_regions:
                yield Window(group, examples[i].image_id, source, target, labels, is_drawn)


def _slabs(examples: Examples, indices: list[int]) -> list[tuple[int, range, list[int]]]:
    """Each pair. For a 3-D model, also a patch's depth of slices, and those that another slab measures."""
    if not examples.spec.is_3d:
        return [(i, range(0), []) for i in indices]
    left, slabs = {examples.slab(i, 1)[0]: i for i in indices}, []
    while left:
        slices = examples.slab(i := next(iter(left.values())), examples.spec.patch_shape[0])
        slabs.append((i, slices, [row for row, z in enumerate(slices) if left.pop(z, None) is None]))
    return slabs


def _cells(size: Sequence[int], patch: Sequence[int]) -> list[tuple[slice, ...]]:
    """A partition of a slice into nearly equal windows, each with room for several tiles."""
    counts = [max(side // max(2 * tile, _WINDOW), 1) for side, tile in zip(size, patch, strict=True)]
    spans = (
        [slice(side * k // n, side * (k + 1) // n) for k in range(n)]
        for side, n in zip(size, counts, strict=True)
    )
    return list(itertools.product(*spans))
