"""Calibration, of a stand-in whose spread and errors are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import FLAT_SCALE, Estimate
from bbdm_jax.translation.calibrating import MAX_PAIRS, measure, measured_indices

SIDE, ERROR, SPREAD = 32, 1.0, 0.8


class Pairs:
    """Slices with these errors, in volumes of `depth`. Each source holds its own scale."""

    spec = SimpleNamespace(shape=(SIDE, SIDE))

    def __init__(self, errors, scales=1.0, depth=40):
        self.errors, self.scales, self.depth = errors, np.broadcast_to(scales, errors.shape), depth

    def __len__(self):
        return len(self.errors)

    def __getitem__(self, i):
        return SimpleNamespace(image_id=ImageId(str(i), str(i // self.depth), i % self.depth))

    def load_whole(self, i, neighbours):
        return self.scales[i], self.errors[i]


def white():
    return np.random.default_rng(0).standard_normal((40, SIDE, SIDE, 1))


def stand_in(calls=3, asked=None):
    """Its estimate is 0, with the source as its scale. Its samples vary by SPREAD scales, and its drift."""
    rng, state = np.random.default_rng(100), {"drift": 0.5}

    def translate(sources, names, steps, samples):
        if asked is not None:
            asked.add(samples)
        spread = np.hypot(SPREAD, state["drift"]) * sources[:, None]
        return rng.normal(0, spread, (len(sources), samples, *sources.shape[1:]))

    return SimpleNamespace(
        calibrate=lambda measured: state.update(drift=measured.drift if measured else 0.0),
        default_steps=calls,
        batch_size=8,
        run=SimpleNamespace(settings=SimpleNamespace(sample=SimpleNamespace(eta=1.0))),
        translate=translate,
        median_and_scale=lambda sources: Estimate(np.zeros_like(sources), sources),
    )


@pytest.mark.parametrize(("calls", "samples"), [(1, 8), (2, 8), (3, 4), (4, 2), (20, 2)])
def test_fewer_calls_buy_more_samples_and_any_number_finds_the_missing_variance(calls, samples):
    drift = measure(
        stand_in(calls, asked := set()), Pairs(ERROR * white()), groups=4, shares_groups=False
    ).drift
    assert asked == {samples}
    assert np.hypot(SPREAD, drift) == pytest.approx(ERROR, abs=0.02)


@pytest.mark.parametrize("groups", [1, 4, 100])
def test_errors_on_training_patients_are_widened_less_the_more_patients_there_are(groups):
    estimate = Estimate(np.zeros(1), np.ones(1))
    new, trained_on = (
        measure(stand_in(), Pairs(ERROR * white()), groups, seen).half_width(estimate, 0.9)
        for seen in (False, True)
    )
    assert new == pytest.approx(1.645 * ERROR, rel=0.02)
    assert trained_on / new == pytest.approx(np.sqrt(1 + 1 / groups), rel=1e-3)


def test_samples_that_vary_too_much_get_no_drift_and_the_drift_is_in_scales():
    assert measure(stand_in(), Pairs(0.5 * white()), 4, False).drift == 0
    assert measure(stand_in(), Pairs(0.1 * white(), 0.1), 4, False).drift == pytest.approx(0.6, abs=0.03)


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
    assert found.drift == pytest.approx(0.6, abs=0.04)
    with pytest.raises(UserError, match="holds no data"):
        measure(stand_in(), Pairs(np.nan * errors), 4, False)


@pytest.mark.parametrize(
    ("correlation", "depth", "expected"), [(0.6, 40, 0.6), (0.9, 40, 0.9), (-0.6, 40, 0), (0.6, 1, 0)]
)
def test_it_finds_the_correlation_of_adjacent_slices_of_one_volume(correlation, depth, expected):
    errors = white()
    for z in range(1, len(errors)):
        errors[z] = correlation * errors[z - 1] + np.sqrt(1 - correlation**2) * errors[z]
    errors[:, :10] = 0  # A background, which says nothing of it.
    found = measure(stand_in(), Pairs(errors, depth=depth), 4, False)
    assert found.slice_correlation == pytest.approx(expected, abs=0.03)


def test_a_large_calibration_set_is_measured_from_end_to_end_in_runs_of_slices():
    assert measured_indices(MAX_PAIRS) == list(range(MAX_PAIRS))
    chosen = np.array(measured_indices(1000))
    assert len(set(chosen)) == MAX_PAIRS and (chosen[0], chosen[-1]) == (0, 999)
    assert (np.diff(chosen.reshape(-1, 4)) == 1).all() and np.diff(chosen).max() < 1000 / 30


def test_a_bin_that_no_pixel_fell_in_is_taken_as_gaussian():
    found = measure(stand_in(), Pairs(3 * white()), 4, False)
    assert found.half_width(Estimate(0, np.full(1, FLAT_SCALE)), 0.9) == pytest.approx(1.645e-6, rel=1e-3)
