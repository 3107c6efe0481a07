"""Calibration, of a stand-in whose spread and errors are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.config.schema import DataSettings, Settings
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import FLAT_SCALE, GAUSSIAN_OFFSET, Estimate
from bbdm_jax.translation import calibrating, intervals

SIDE, SPREAD = 32, 0.8


class Pairs:
    """Slices with these errors, and each group's number of them. Each source holds its own scale."""

    spec, target = DataSettings(size=str(SIDE)), SimpleNamespace(channels=1)

    def __init__(self, errors, scales=1.0, groups=(40,), labels=None, first=0):
        self.scales, self.labelled = np.broadcast_to(scales, errors.shape), labels is not None
        self.errors = np.concatenate([errors, labels], -1) if self.labelled else errors
        self.groups = first + np.repeat(range(len(groups)), groups)

    def __len__(self):
        return len(self.errors)

    def __getitem__(self, i):
        return SimpleNamespace(image_id=ImageId(str(i)), case=SimpleNamespace(group=str(self.groups[i])))

    def load_whole(self, i, neighbours):
        return self.scales[i], self.errors[i]


class Volume(Pairs):
    spec = DataSettings(size=str(SIDE), patch=f"16x{SIDE}x{SIDE}")

    def slab(self, i, depth):
        return range(len(self))[min(i, len(self) - depth) :][:depth]

    def size_of(self, i):
        return self.errors.shape[1:3]

    def load_block(self, slices, rows, columns):
        return self.scales[slices][:, rows, columns], self.errors[slices][:, rows, columns]


def white(side=SIDE):
    return np.random.default_rng(0).standard_normal((40, side, side, 1))


def stand_in(offsets=lambda scale: ()):
    """Its estimate is 0, with the source as its scale. Its samples vary by SPREAD scales, and its drift."""
    rng, state = np.random.default_rng(100), {"drift": 0.5}

    def translate(sources, names, steps, samples):
        spread = np.hypot(SPREAD, state["drift"]) * sources[:, None]
        return rng.normal(0, spread, (len(sources), samples, *sources.shape[1:]))

    return SimpleNamespace(
        calibrate=lambda measured: state.update(drift=measured.drift if measured else 0.0),
        default_steps=3,
        batch_size=8,
        slice_correlation=0.5,
        run=SimpleNamespace(settings=Settings()),
        translate=translate,
        median_and_scale=lambda sources: Estimate(np.zeros_like(sources), sources, offsets(sources)),
    )


def measure(pairs, shares_groups=False, **options):
    return calibrating.measure([(stand_in(**options), pairs)], shares_groups)


def reach(found, level=0.9, cover="all"):
    return GAUSSIAN_OFFSET * found.factor(level, cover)


@pytest.mark.parametrize("kind", [Pairs, Volume])
@pytest.mark.parametrize(("error", "is_said"), [(SPREAD, False), (2 * SPREAD, True)])
def test_samples_that_spread_too_little_are_reported_and_not_widened(kind, error, is_said):
    found = measure(kind(error * white()))
    expected = np.sqrt(1.5 * SPREAD**2 / (error**2 + SPREAD**2 / 2))
    assert found.spread == pytest.approx(expected, abs=0.02) and (found.drift, found.slice_correlation) == (
        0,
        0.5,
    )
    assert (f"{found.spread:.0%} of the error" in intervals.spread_caveat(found)) == is_said


@pytest.mark.parametrize("kind", [Pairs, Volume])
def test_windows_hold_each_pixel_once(kind, monkeypatch):
    monkeypatch.setattr(calibrating, "_WINDOW", 1)
    pairs = kind(np.arange(40 * 130**2.0).reshape(40, 130, 130, 1))
    windows = list(calibrating._windows(pairs, "0", list(range(40)), 10**9))
    values = np.concatenate([window.target.ravel() for window in windows])
    assert {window.target.shape[-3:-1] for window in windows} == {(65, 65)}
    np.testing.assert_array_equal(np.sort(values[~np.isnan(values)]), pairs.errors.ravel())


@pytest.mark.parametrize(
    ("groups", "shares", "expected"),
    [(8, False, 1.645), (10, False, 2.576), (20, False, 1.919), (20, True, 1.645)],
)
def test_a_further_patient_is_allowed_for_only_where_that_gives_a_guarantee(groups, shares, expected):
    found = measure(Pairs(white(), groups=[40 // groups] * groups), shares)
    assert reach(found) == pytest.approx(expected, rel=0.02)
    assert (found.groups, found.is_guaranteed(0.9)) == (groups, groups > 8 and not shares)


def test_a_small_patient_counts_as_much_as_a_large_one():
    errors = white() * np.r_[np.zeros(36), np.ones(4)][:, None, None, None]
    assert reach(measure(Pairs(errors, groups=(36, 4)))) == pytest.approx(1.282, rel=0.04)


def test_each_models_errors_are_taken_on_its_own_groups():
    doubled = stand_in(lambda scale: ((2 * GAUSSIAN_OFFSET * scale,) * 2,))
    models = [
        (stand_in(), Pairs(white(), groups=[4] * 10)),
        (doubled, Pairs(2 * white(), groups=[4] * 10, first=10)),
    ]
    found = calibrating.measure(models, False)
    assert found.groups == 20 and reach(found) == pytest.approx(1.919, rel=0.02)


def test_each_side_is_measured_against_its_own_offset():
    errors = np.where(white() > 0, 3, 0.5) * white()
    found = measure(Pairs(errors), offsets=lambda scale: ((0.5 * scale, 3 * scale),))
    assert found.factor(0.9, "all") == pytest.approx(1.645, rel=0.02)


def test_flat_background_does_not_make_up_for_the_rest_but_its_misses_count():
    is_flat = (np.arange(SIDE) < 24)[:, None]
    scales, errors = np.where(is_flat, FLAT_SCALE, 1), np.where(is_flat, 0, white())
    assert reach(measure(Pairs(errors, scales))) == pytest.approx(1.645, rel=0.03)
    errors[:, :8, 0] = 0.5  # A thirty-third of the pixels that count.
    assert reach(measure(Pairs(errors, scales))) == pytest.approx(1.80, rel=0.03)


def test_pixels_without_data_are_not_measured():
    errors = np.where(np.arange(SIDE)[:, None] < 20, np.nan, white())
    found = measure(Pairs(errors))
    assert reach(found) == pytest.approx(1.645, rel=0.03) and found.spread == pytest.approx(0.853, abs=0.03)
    with pytest.raises(UserError, match="holds no data"):
        measure(Pairs(np.nan * errors))


@pytest.mark.parametrize("pixels", [2**25, 4 * SIDE**2])
def test_the_hardest_label_decides_even_if_few_windows_are_measured(pixels, monkeypatch):
    monkeypatch.setattr(calibrating, "MAX_PIXELS", pixels)
    labels = np.zeros_like(white())
    labels[3], labels[[7, 30]] = 1, 5
    errors = white() * np.choose(labels.astype(int), [1, 2, 0, 0, 0, 4]) * np.where(labels, 1, 0.1)
    second = {"offsets": lambda scale: ((scale, scale), (2 * scale, 2 * scale))}
    found = measure(Pairs(errors, groups=(20, 20), labels=labels), **second)
    assert found.labels.tolist() == [1, 5] and found.counts.tolist() == [2, 1, 2]
    assert found.factor(0.9, "regions") == pytest.approx(4 * 1.645 / 2, rel=0.06)
    assert found.factor(0.5, "all") < 0.5


def test_a_large_group_is_measured_from_end_to_end():
    pairs = Pairs(np.arange(1000.0)[:, None, None, None] * np.ones((4, 4, 1)), groups=(1000,))
    chosen = [window.target.mean() for window in calibrating._windows(pairs, "0", list(range(1000)), 1600)]
    assert len(set(chosen)) == 100 and min(chosen) < 50 and max(chosen) > 950
