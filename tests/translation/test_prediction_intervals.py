"""Prediction intervals cover their level, and say when they may not."""

from types import SimpleNamespace

import numpy as np
import pytest

from bbdm_jax.errors import UserError
from bbdm_jax.methods.method import Estimate
from bbdm_jax.run.calibration import LEVELS, Calibration
from bbdm_jax.translation import intervals

SHAPE = (1, 300, 300, 1)
MEASURED = Calibration(np.array([0.1, 1.0]), np.outer([0, 2, 5], LEVELS), 0.0, 3, 1.0, 0.0, 10, False)


def coverage(bounds, truth):
    return np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_an_uncalibrated_interval_covers_gaussian_errors_of_the_predicted_scale(level):
    rng = np.random.default_rng(0)
    estimate = Estimate(rng.normal(size=SHAPE), rng.uniform(0.1, 2, SHAPE))
    bounds = intervals.about_estimate(estimate, None, level)
    assert coverage(bounds, rng.normal(*estimate)) == pytest.approx(level, abs=0.006)


@pytest.mark.parametrize("count", [2, 3, 16])
def test_the_interval_of_a_few_samples_covers_one_more(count):
    truth, *samples = np.random.default_rng(0).normal(5, 2, (count + 1, *SHAPE))
    assert coverage(intervals.about_samples(np.stack(samples, 1), 0.8), truth) == pytest.approx(
        0.8, abs=0.006
    )


def test_each_pixel_takes_the_quantile_of_its_own_bin_at_the_level_asked():
    estimate = Estimate(np.full((1, 3), 7.0), np.array([[0.05, 0.5, 2.0]]))
    half = np.array([0, 0.5 * 2, 2.0 * 5]) * 0.855
    np.testing.assert_allclose(
        intervals.about_estimate(estimate, MEASURED, 0.855)[0], [7 - half, 7 + half], 1e-6
    )


@pytest.mark.parametrize("level", [0, 0.9995, 90])
def test_a_level_without_a_stored_quantile_is_refused(level):
    with pytest.raises(UserError, match=r"up to 0\.999"):
        intervals.check_level(level)


def test_only_a_calibration_on_enough_new_patients_goes_without_a_caveat():
    run = SimpleNamespace(method=SimpleNamespace(has_interval=True))
    assert not intervals.caveat(run, MEASURED)
    assert "very few patients or images (9)" in intervals.caveat(run, MEASURED._replace(groups=9))
    assert "trained on other parts" in intervals.caveat(run, MEASURED._replace(shares_groups=True))
    assert "uncalibrated" in intervals.caveat(run, None)
