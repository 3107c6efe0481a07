"""Measuring a model's errors on pairs that it never trained on."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bbdm_jax.data import resizing
from bbdm_jax.data.examples import Examples
from bbdm_jax.errors import UserError
from bbdm_jax.processes.cascade import FLAT_SCALE
from bbdm_jax.run.calibration import LEVELS, Calibration
from bbdm_jax.translation.noise import follows
from bbdm_jax.translation.translator import Translator

MOST_PAIRS = 128
_IN_A_ROW = 4  # Pairs are taken in such runs, so that slices come with their neighbours.
_BINS, _LEAST_IN_A_BIN = 8, 2000
_KEPT_VALUES = 2**15  # Of each pair.
_DRAWER_CALLS = 8  # For each pair. They make as many samples as they can, and at least two.


def places(count: int) -> list[int]:
    """Those of `count` pairs that are measured."""
    if count <= MOST_PAIRS:
        return list(range(count))
    runs = np.linspace(0, count // _IN_A_ROW - 1, MOST_PAIRS // _IN_A_ROW).astype(int).tolist()
    return [run * _IN_A_ROW + k for run in runs for k in range(_IN_A_ROW)]


def measure(translator: Translator, examples: Examples, groups: int, seen: bool) -> Calibration:
    """Of a translator whose process `estimates`. `groups` and `seen` describe the pairs."""
    translator.calibrate(None)
    steps, eta = max(translator.default_steps, 2), translator.run.settings.sample.eta
    rng, scales, ratios, missing = np.random.default_rng(0), [], [], 0.0
    before, earlier, later = ("", np.empty(0)), [], []
    for i, name, target, value, scale, draws in _translated(translator, examples, steps):
        there = np.flatnonzero(~np.isnan(target))
        kept = there[rng.choice(len(there), min(len(there), _KEPT_VALUES), replace=False)]
        scales.append(scale.ravel()[kept])
        ratios.append((np.abs(target - value) / scale).ravel()[kept])

        lacking = np.square(draws.mean(0) - target) - draws.var(0, ddof=1) * (1 + 1 / len(draws))
        missing += float(lacking.ravel()[kept].sum())
        if i % _IN_A_ROW and follows(name, before[0]) and before[1].shape == target.shape:
            earlier.append(before[1].ravel()[kept])
            later.append((target - value).ravel()[kept])
        before = name, target - value
    if not len(scale := np.concatenate(scales)):
        raise UserError(
            "The pairs that are to calibrate the run hold no data. Check their masks, "
            "or set data.calibration=0."
        )
    drift = math.sqrt(max(missing, 0) / np.square(scale, dtype=np.float64).sum())
    edges, quantiles = _binned(scale, np.concatenate(ratios), groups if seen else 0)
    return Calibration(edges, quantiles, drift, steps, eta, _likeness(earlier, later), groups, seen)


def _translated(translator: Translator, examples: Examples, steps: int) -> Iterator[tuple[Any, ...]]:
    """Each measured pair's place, name and target, the value and scale of its guess, and its draws."""
    samples = max(_DRAWER_CALLS // (steps - 1), 2)
    windows = ((i, *_window(examples, i)) for i in places(len(examples)))
    for _, alike in itertools.groupby(windows, lambda window: window[1].shape):
        while batch := list(itertools.islice(alike, translator.batch_size)):
            chosen, sources, targets = zip(*batch, strict=True)
            names, stacked = [examples.name(i) for i in chosen], np.stack(sources)
            draws = translator.translate(stacked, names, steps=steps, samples=samples)
            yield from zip(chosen, names, targets, *translator.guess(stacked), draws, strict=True)


def _window(examples: Examples, i: int) -> tuple[np.ndarray, np.ndarray]:
    """The pair, or of a large one a window twice a tile's side. A volume's slices share their window."""
    source, target = examples.load_whole(i, neighbours=True)
    height, width = np.minimum(target.shape[:2], np.multiply(examples.spec.shape, 2)).tolist()
    corner = resizing.crop_corner(target.shape, (height, width), np.random.default_rng(i // _IN_A_ROW))
    return resizing.crop(source, corner, (height, width)), resizing.crop(target, corner, (height, width))


def _binned(
    scales: Float[np.ndarray, " n"], ratios: Float[np.ndarray, " n"], groups_seen: int
) -> tuple[Float[np.ndarray, " edges"], Float[np.ndarray, "bins levels"]]:
    """Each bin is calibrated apart, so that an easy background cannot make up for the rest."""
    flat = 2 * FLAT_SCALE
    others = scales[scales >= flat]
    count = min(max(len(others) // _LEAST_IN_A_BIN, 1), _BINS)
    edges = np.array([flat, *(np.quantile(others, k / count) for k in range(1, count))])
    bins = np.digitize(scales, edges)
    members = [ratios[bins == k] for k in range(count + 1)]
    usual = special.ndtri(0.5 + LEVELS / 2)  # For a bin that these pairs leave empty.
    quantiles = np.array(
        [np.quantile(own, LEVELS, method="higher") if len(own) else usual for own in members]
    )
    return edges, _for_a_stranger(quantiles, scales, bins, groups_seen) if groups_seen else quantiles


def _for_a_stranger(
    quantiles: Float[np.ndarray, "bins levels"],
    scales: Float[np.ndarray, " n"],
    bins: Int[np.ndarray, " n"],
    groups: int,
) -> Float[np.ndarray, "bins levels"]:
    """Quantiles that were measured on the model's own training patients, widened for a new one.

    A rule of thumb: a fit to G patients errs by 1/G more variance on the next. Half of that is added evenly,
    since another scan's offset does not spare the pixels that were easy. The flat background stays flat.
    """
    counts = np.bincount(bins, minlength=len(quantiles))[1:, None]
    if not counts.any():
        return quantiles
    own, sums = quantiles[1:], np.bincount(bins, scales, len(quantiles))[1:, None]
    mean_half_width = (own * sums).sum(0) / counts.sum()
    even = mean_half_width * counts / np.maximum(sums, FLAT_SCALE)  # In each bin's mean scale.
    return np.concatenate([quantiles[:1], np.sqrt(own**2 + (own**2 + even**2) / (2 * groups))])


def _likeness(earlier: list[np.ndarray], later: list[np.ndarray]) -> float:
    """The correlation of Gaussians whose signs agree as often as these errors' do."""
    if not earlier:
        return 0.0
    products = np.concatenate(earlier) * np.concatenate(later)
    telling = products[np.abs(products) > FLAT_SCALE**2]
    agreement = np.sign(telling).sum() / max(len(telling), 1)
    return max(math.sin(math.pi / 2 * agreement), 0.0)
