"""Calibration, of a stand-in whose spread and errors are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.config.schema import DataSettings, Settings
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import FLAT_SCALE, Estimate
from bbdm_jax.translation import calibrating, intervals
from bbdm_jax.translation.calibrating import MAX_PAIRS, measure, measured_indices

SIDE, ERROR, SPREAD = 32, 1.0, 0.8


class Pairs:
    """Slices with these errors, in one volume. Each source holds its own scale."""

    spec = DataSettings(size=str(SIDE))

    def __init__(self, errors, scales=1.0):
        self.errors, self.scales = errors, np.broadcast_to(scales, errors.shape)

    def __len__(self):
        return len(self.errors)

    def __getitem__(self, i):
        return SimpleNamespace(image_id=ImageId(str(i)))

    def load_whole(self, i, neighbours):
        return self.scales[i], self.errors[i]


class Volume(Pairs):
    spec = DataSettings(size=str(SIDE), patch=f"16x{SIDE}x{SIDE}")

    def slab(self, i, depth):
        return range(len(self))[min(i, len(self) - depth) :][:depth]

    def size_of(self, i):
        return SIDE, SIDE

    def load_block(self, slices, rows, columns):
        return self.scales[slices], self.errors[slices]


def white():
    return np.random.default_rng(0).standard_normal((40, SIDE, SIDE, 1))


def stand_in(reading=5):
    """Its estimate is 0, with the source as its scale. Its samples vary by SPREAD scales, and its drift."""
    rng, state = np.random.default_rng(100), {"drift": 0.5}

    def translate(sources, names, steps, samples):
        spread = np.hypot(SPREAD, state["drift"]) * sources[:, None]
        return rng.normal(0, spread, (len(sources), samples, *sources.shape[1:]))

    return SimpleNamespace(
        calibrate=lambda measured: state.update(drift=measured.drift if measured else 0.0),
        default_steps=3,
        batch_size=8,
        run=SimpleNamespace(settings=Settings(data=DataSettings(reading=reading, depth=3))),
        translate=translate,
        median_and_scale=lambda sources: Estimate(np.zeros_like(sources), sources),
    )


@pytest.mark.parametrize("kind", [Pairs, Volume])
@pytest.mark.parametrize(("error", "is_said"), [(SPREAD, False), (2 * SPREAD, True)])
def test_samples_that_spread_too_little_are_reported_and_not_widened(kind, error, is_said):
    found = measure(stand_in(), kind(error * white()), groups=4, shares_groups=False)
    expected = np.sqrt(1.5 * SPREAD**2 / (error**2 + SPREAD**2 / 2))
    assert found.spread == pytest.approx(expected, abs=0.02) and found.drift == found.slice_correlation == 0
    assert (f"{found.spread:.0%} of the error" in intervals.spread_caveat(found)) == is_said


def test_an_earlier_run_that_is_calibrated_again_keeps_its_slices_tied():
    assert measure(stand_in(reading=4), Pairs(white()), 4, False).slice_correlation == 0.5


def test_slabs_that_overlap_count_each_slice_once():
    errors = np.arange(40.0)[:, None, None, None] * np.ones((SIDE, SIDE, 1))
    targets = np.concatenate(
        [target[0, :, 0, 0, 0] for *_, target in calibrating._batches(Volume(errors), 8)]
    )
    assert len(targets) == 48 and targets[~np.isnan(targets)].tolist() == list(range(40))


@pytest.mark.parametrize("groups", [1, 4, 100])
def test_errors_on_training_patients_are_widened_less_the_more_patients_there_are(groups):
    estimate = Estimate(np.zeros(1), np.ones(1))
    new, trained_on = (
        measure(stand_in(), Pairs(ERROR * white()), groups, seen).half_width(estimate, 0.9)
        for seen in (False, True)
    )
    assert new == pytest.approx(1.645 * ERROR, rel=0.02)
    assert trained_on / new == pytest.approx(np.sqrt(1 + 1 / groups), rel=1e-3)


def test_an_easy_part_of_the_image_does_not_make_up_for_a_hard_one():
    """The model is exact on the background. It overstates its small errors and understates its large ones."""
    scales, ratios = np.array([FLAT_SCALE, 0.1, 0.1, 0.4]), np.array([0, 0.5, 0.5, 3])
    scale = np.repeat(scales, 8)[:, None] * np.linspace(1, 1.5, SIDE)[:, None, None]
    errors = white() * scale * np.repeat(ratios, 8)[:, None]
    for shares_groups in False, True:
        found = measure(stand_in(), Pairs(errors, scale), 1000, shares_groups)
        half = found.half_width(Estimate(0, 1.2 * scales), 0.9)
        np.testing.assert_allclose(half, 1.645 * 1.2 * scales * ratios, rtol=0.06)


def test_a_new_patients_allowance_reaches_the_easy_pixels_as_much_as_the_hard_ones():
    scale, scales = (
        np.repeat([0.1, 1.0], 16)[:, None] * np.linspace(1, 1.01, SIDE)[:, None, None],
        np.array([0.1, 1]),
    )
    new, trained_on = (
        measure(stand_in(), Pairs(white() * scale, scale), 2, seen).half_width(
            Estimate(0, 1.005 * scales), 0.9
        )
        for seen in (False, True)
    )
    np.testing.assert_allclose(trained_on**2, new**2 + (new**2 + (1.645 * 0.55) ** 2) / 4, rtol=0.06)


def test_pixels_without_data_are_not_measured():
    errors = np.where(np.arange(SIDE)[:, None] < 20, np.nan, white())
    found = measure(stand_in(), Pairs(errors), 4, False)
    assert found.half_width(Estimate(0, np.ones(1)), 0.9) == pytest.approx(1.645, rel=0.03)
    assert found.spread == pytest.approx(0.853, abs=0.03)
    with pytest.raises(UserError, match="holds no data"):
        measure(stand_in(), Pairs(np.nan * errors), 4, False)


def test_a_large_calibration_set_is_measured_from_end_to_end_in_runs_of_slices():
    assert measured_indices(Pairs(np.zeros(MAX_PAIRS))) == list(range(MAX_PAIRS))
    chosen = np.array(measured_indices(Pairs(np.zeros(1000))))
    assert len(set(chosen)) == MAX_PAIRS and (chosen[0], chosen[-1]) == (0, 999)
    assert (np.diff(chosen.reshape(-1, 4)) == 1).all() and np.diff(chosen).max() < 1000 / 30


def test_a_bin_that_no_pixel_fell_in_is_taken_as_gaussian():
    found = measure(stand_in(), Pairs(3 * white()), 4, False)
    assert found.half_width(Estimate(0, np.full(1, FLAT_SCALE)), 0.9) == pytest.approx(1.645e-6, rel=1e-3)
