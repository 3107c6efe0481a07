"""Calibration: measuring a model's errors on pairs that it never trained on."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.compat import drift
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import resizing
from bbdm_jax.data.examples import Examples
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import FLAT_SCALE
from bbdm_jax.run.calibration import LEVELS, Calibration
from bbdm_jax.translation.translator import Translator

MAX_PAIRS = 128
_IN_A_ROW = 4  # A 2-D model's pairs are taken in runs of this length, which share a window.
_BINS, _MIN_IN_A_BIN = 8, 2000
_VALUES_A_PAIR = 2**15
_MIN_WINDOW = 128  # Pixels.
SAMPLED_PIXELS = 2**20
"""The samples' spread is measured on about this many."""


def measured_indices(examples: Examples) -> list[int]:
    """Which pairs of a calibration set are measured. Runs of them fill a 3-D model's patch."""
    if (count := len(examples)) <= MAX_PAIRS:
        return list(range(count))
    length = min(_run_length(examples), MAX_PAIRS // 8)
    runs = np.linspace(0, count // length - 1, MAX_PAIRS // length).astype(int).tolist()
    return [run * length + k for run in runs for k in range(length)]


def window(spec: DataSettings) -> tuple[int, ...]:
    """The most rows and columns of a pair that are measured."""
    return tuple(max(2 * side, _MIN_WINDOW) for side in spec.shape)


def measure(translator: Translator, examples: Examples, groups: int, shares_groups: bool) -> Calibration:
    """For a method that `has_interval`. The last two arguments describe the pairs, as in `Calibration`."""
    translator.calibrate(None)
    settings, steps = translator.run.settings, max(translator.default_steps, 2)
    rng, scales, ratios = np.random.default_rng(0), [], []
    variance, error, pairs = 0.0, 0.0, len(measured_indices(examples))
    for k, (ids, sources, targets) in enumerate(_batches(examples, translator.batch_size)):
        (median, scale), present = translator.median_and_scale(sources), ~np.isnan(targets)
        valid, slices = np.flatnonzero(present), present.any((-3, -2, -1)).sum()
        kept = valid[rng.choice(len(valid), min(len(valid), slices * _VALUES_A_PAIR), replace=False)]
        scales.append(scale.ravel()[kept])
        ratios.append((np.abs(targets - median) / scale).ravel()[kept])
        if k % math.ceil(pairs * math.prod(targets.shape[-3:-1]) / SAMPLED_PIXELS) == 0:
            samples = translator.translate(sources, ids, steps=steps, samples=2)
            variance += float(samples.var(1, ddof=1)[present].sum(dtype=np.float64))
            error += float(np.square(samples.mean(1) - targets)[present].sum(dtype=np.float64))
    if not len(scale := np.concatenate(scales)):
        raise UserError("The calibration set holds no data. Check its masks, or set data.calibration=0.")
    edges, quantiles = _binned(scale, np.concatenate(ratios), groups if shares_groups else 0)
    spread = math.sqrt((1 + 1 / 2) * variance / error) if error else 1.0
    correlation = drift.SLICE_CORRELATION * (settings.data.legacy.tied_slices and settings.data.depth > 1)
    return Calibration(
        edges, quantiles, 0.0, steps, settings.sample.eta, correlation, groups, shares_groups, spread
    )


def _run_length(examples: Examples) -> int:
    *slices, _, _ = examples.spec.patch_shape
    return slices[0] if slices else _IN_A_ROW


def _batches(examples: Examples, rows: int) -> Iterator[tuple[Sequence[ImageId], np.ndarray, np.ndarray]]:
    """The ids, sources and targets of windows that hold each measured pair once."""
    is_3d = examples.spec.is_3d
    windows = _slabs(examples) if is_3d else (_slice(examples, i) for i in measured_indices(examples))
    for _, alike in itertools.groupby(windows, lambda window: window[1].shape):
        while batch := list(itertools.islice(alike, 1 if is_3d else rows)):
            ids, sources, targets = zip(*batch, strict=True)
            yield ids, np.stack(sources), np.stack(targets)


def _box(examples: Examples, size: tuple[int, ...], i: int) -> tuple[slice, slice]:
    height, width = np.minimum(size[:2], window(examples.spec)).tolist()
    top, left = resizing.crop_corner(size, (height, width), np.random.default_rng(i // _IN_A_ROW))
    return slice(top, top + height), slice(left, left + width)


def _slice(examples: Examples, i: int) -> tuple[ImageId, np.ndarray, np.ndarray]:
    source, target = examples.load_whole(i, neighbours=True)
    return examples[i].image_id, source[box := _box(examples, target.shape, i)], target[box]


def _slabs(examples: Examples) -> Iterator[tuple[ImageId, np.ndarray, np.ndarray]]:
    """Each has the depth of a patch. Its target is NaN in the slices that it does not measure."""
    left = {examples.slab(i, 1)[0]: i for i in measured_indices(examples)}
    while left:
        i = next(iter(left.values()))
        slices = examples.slab(i, _run_length(examples))
        source, target = examples.load_block(slices, *_box(examples, examples.size_of(i), i))
        target[[left.pop(k, None) is None for k in slices]] = np.nan
        yield examples[i].image_id, source, target


def _binned(
    scales: Float[np.ndarray, " n"], ratios: Float[np.ndarray, " n"], shared_groups: int
) -> tuple[Float[np.ndarray, " edges"], Float[np.ndarray, "bins levels"]]:
    """Each bin is calibrated separately, so that an easy background cannot make up for the rest."""
    flat = 2 * FLAT_SCALE
    others = scales[scales >= flat]
    count = min(max(len(others) // _MIN_IN_A_BIN, 1), _BINS)
    edges = np.array([flat, *(np.quantile(others, k / count) for k in range(1, count))])
    bins = np.digitize(scales, edges)
    members = [ratios[bins == k] for k in range(count + 1)]
    gaussian = special.ndtri(0.5 + LEVELS / 2)  # For a bin that these pairs leave empty.
    quantiles = np.array(
        [np.quantile(own, LEVELS, method="higher") if len(own) else gaussian for own in members]
    )
    return edges, _for_new_patients(quantiles, scales, bins, shared_groups) if shared_groups else quantiles


def _for_new_patients(
    quantiles: Float[np.ndarray, "bins levels"],
    scales: Float[np.ndarray, " n"],
    bins: Int[np.ndarray, " n"],
    groups: int,
) -> Float[np.ndarray, "bins levels"]:
    """Quantiles that were measured on the model's own training patients, widened for a new one.

    A rule of thumb: a model fitted to G patients has 1/G more error variance on a new one. Half of that is
    added to all pixels alike, since a new scan's offset also affects easy ones. The background stays flat.
    """
    counts = np.bincount(bins, minlength=len(quantiles))[1:, None]
    if not counts.any():
        return quantiles
    own, sums = quantiles[1:], np.bincount(bins, scales, len(quantiles))[1:, None]
    mean_half_width = (own * sums).sum(0) / counts.sum()
    even = mean_half_width * counts / np.maximum(sums, FLAT_SCALE)  # In units of each bin's mean scale.
    return np.concatenate([quantiles[:1], np.sqrt(own**2 + (own**2 + even**2) / (2 * groups))])
