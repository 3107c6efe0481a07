"""Calibration: measuring a model's errors on pairs that it never trained on."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.data import resizing
from bbdm_jax.data.examples import Examples
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import FLAT_SCALE
from bbdm_jax.run.calibration import LEVELS, Calibration
from bbdm_jax.translation.translator import Translator

MAX_PAIRS = 128
_IN_A_ROW = 4  # Pairs are taken in runs of this length, so that slices come with their neighbours.
_BINS, _MIN_IN_A_BIN = 8, 2000
_VALUES_A_PAIR = 2**15
_CALLS_A_PAIR = 8  # Generator calls. They make as many samples as they can, and at least two.


def measured_indices(count: int) -> list[int]:
    """Which pairs of a calibration set of `count` are measured."""
    if count <= MAX_PAIRS:
        return list(range(count))
    runs = np.linspace(0, count // _IN_A_ROW - 1, MAX_PAIRS // _IN_A_ROW).astype(int).tolist()
    return [run * _IN_A_ROW + k for run in runs for k in range(_IN_A_ROW)]


def measure(translator: Translator, examples: Examples, groups: int, shares_groups: bool) -> Calibration:
    """For a method that `has_interval`. The last two arguments describe the pairs, as in `Calibration`."""
    translator.calibrate(None)
    steps, eta = max(translator.default_steps, 2), translator.run.settings.sample.eta
    rng, scales, ratios, missing_variance = np.random.default_rng(0), [], [], 0.0
    previous, previous_error, earlier, later = ImageId(""), np.empty(0), [], []
    for i, image, target, median, scale, samples in _translated(translator, examples, steps):
        valid, error = np.flatnonzero(~np.isnan(target)), target - median
        kept = valid[rng.choice(len(valid), min(len(valid), _VALUES_A_PAIR), replace=False)]
        scales.append(scale.ravel()[kept])
        ratios.append((np.abs(error) / scale).ravel()[kept])

        excess = np.square(samples.mean(0) - target) - samples.var(0, ddof=1) * (1 + 1 / len(samples))
        missing_variance += float(excess.ravel()[kept].sum())
        if i % _IN_A_ROW and image.follows(previous) and previous_error.shape == error.shape:
            earlier.append(previous_error.ravel()[kept])
            later.append(error.ravel()[kept])
        previous, previous_error = image, error
    if not len(scale := np.concatenate(scales)):
        raise UserError("The calibration set holds no data. Check its masks, or set data.calibration=0.")
    drift = math.sqrt(max(missing_variance, 0) / np.square(scale, dtype=np.float64).sum())
    edges, quantiles = _binned(scale, np.concatenate(ratios), groups if shares_groups else 0)
    return Calibration(
        edges, quantiles, drift, steps, eta, _correlation(earlier, later), groups, shares_groups
    )


def _translated(translator: Translator, examples: Examples, steps: int) -> Iterator[tuple[Any, ...]]:
    """Each measured pair's index, id and target, its predicted median and scale, and its samples."""
    count = max(_CALLS_A_PAIR // (steps - 1), 2)
    windows = ((i, *_window(examples, i)) for i in measured_indices(len(examples)))
    for _, alike in itertools.groupby(windows, lambda window: window[1].shape):
        while batch := list(itertools.islice(alike, translator.batch_size)):
            chosen, sources, targets = zip(*batch, strict=True)
            ids, stacked = [examples[i].image_id for i in chosen], np.stack(sources)
            samples = translator.translate(stacked, ids, steps=steps, samples=count)
            yield from zip(chosen, ids, targets, *translator.median_and_scale(stacked), samples, strict=True)


def _window(examples: Examples, i: int) -> tuple[np.ndarray, np.ndarray]:
    """The pair, cropped to at most twice a tile's side. A volume's slices share their window."""
    source, target = examples.load_whole(i, neighbours=True)
    height, width = np.minimum(target.shape[:2], np.multiply(examples.spec.shape, 2)).tolist()
    corner = resizing.crop_corner(target.shape, (height, width), np.random.default_rng(i // _IN_A_ROW))
    return resizing.crop(source, corner, (height, width)), resizing.crop(target, corner, (height, width))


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


def _correlation(earlier: list[np.ndarray], later: list[np.ndarray]) -> float:
    """The correlation of Gaussians whose signs agree as often as these errors' do."""
    if not earlier:
        return 0.0
    products = np.concatenate(earlier) * np.concatenate(later)
    nonzero = products[np.abs(products) > FLAT_SCALE**2]
    agreement = np.sign(nonzero).sum() / max(len(nonzero), 1)
    return max(math.sin(math.pi / 2 * agreement), 0.0)
