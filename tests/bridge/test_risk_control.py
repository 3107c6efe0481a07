"""The guarantee, in a simulation whose patients differ in size, in noise and in offset."""

import numpy as np
import pytest
from scipy import special

from bbdm_jax.bridge.risk_control import FACTORS, Risk, groups_needed, histogram

REPEATS, PATIENTS = 2000, 4000


@pytest.fixture(scope="module")
def population():
    """Each patient's histogram, and the exact coverage of a new one at each factor. Large ones are easy."""
    rng = np.random.default_rng(0)
    noise, offset = np.exp(0.4 * rng.standard_normal(PATIENTS)), 0.5 * rng.standard_normal(PATIENTS)
    sizes = (300 / noise**2).astype(int) + 50
    counts = [histogram(np.abs(rng.normal(*one))) for one in zip(offset, noise, sizes, strict=True)]
    low, high = (special.ndtr((sign * FACTORS[:, None] - offset) / noise) for sign in (-1, 1))
    return np.array(counts), (high - low).mean(1)


def mean_coverage(population, groups, level, pooled=False):
    (counts, coverage), rng = population, np.random.default_rng(groups)
    drawn = (counts[rng.integers(PATIENTS, size=groups)] for _ in range(REPEATS))
    factors = [Risk.of([own.sum(0)] if pooled else own).factor(level) for own in drawn]
    return coverage[np.searchsorted(FACTORS, factors)].mean()


@pytest.mark.parametrize(
    ("groups", "level", "most"), [(9, 0.9, 1), (20, 0.9, 0.96), (50, 0.9, 0.93), (4, 0.5, 0.7)]
)
def test_a_new_patient_is_covered_at_the_level_and_with_many_groups_not_far_above_it(
    population, groups, level, most
):
    print(found := mean_coverage(population, groups, level))
    assert level <= found <= most


def test_pooling_the_pixels_or_having_too_few_groups_falls_short(population):
    assert mean_coverage(population, 50, 0.9, pooled=True) < 0.87
    assert mean_coverage(population, 4, 0.9) < 0.9


@pytest.mark.parametrize(
    ("level", "groups"), [(0.5, 1), (0.8, 4), (0.9, 9), (0.95, 19), (0.99, 99), (0.999, 999)]
)
def test_the_fewest_groups_for_a_level_leave_no_value_uncovered(level, groups):
    assert groups_needed(level) == groups
    needed = histogram(np.r_[np.ones(9999), 7.0])
    assert Risk.of([needed] * groups).factor(level) == pytest.approx(7, rel=0.01)
    assert not Risk(np.zeros(1), groups - 1).is_guaranteed(level)


def test_a_group_with_nothing_to_miss_has_no_loss():
    risk = Risk.of([histogram(np.ones(5)), histogram(np.ones(0))])
    assert (risk.groups, risk.losses[0], risk.losses[-1]) == (2, 0.5, 0)
