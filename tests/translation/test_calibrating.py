"""The variance that samples lack, for a stand-in whose spread and error are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.methods.method import Estimate
from bbdm_jax.translation.calibrating import measure

SIDE, ERROR, SPREAD = 32, 1.0, 0.8


class Pairs:
    spec = SimpleNamespace(shape=(SIDE, SIDE))

    def __getitem__(self, i):
        return SimpleNamespace(image_id=ImageId(str(i)))

    def __len__(self):
        return 40

    def load_whole(self, i, neighbours):
        return np.zeros((SIDE, SIDE, 1)), np.random.default_rng(i).normal(0, ERROR, (SIDE, SIDE, 1))


def stand_in(calls=3, asked=None):
    """Its estimate is 0 with a scale of 1, and its samples vary by SPREAD."""
    rng = np.random.default_rng(100)

    def translate(sources, names, steps, samples):
        if asked is not None:
            asked.add(samples)
        return rng.normal(0, SPREAD, (len(sources), samples, *sources.shape[1:]))

    return SimpleNamespace(
        calibrate=lambda measured: None,
        default_steps=calls,
        batch_size=8,
        run=SimpleNamespace(settings=SimpleNamespace(sample=SimpleNamespace(eta=1.0))),
        translate=translate,
        median_and_scale=lambda sources: Estimate(np.zeros_like(sources), np.ones_like(sources)),
    )


@pytest.mark.parametrize(("calls", "samples"), [(1, 8), (2, 8), (3, 4), (4, 2), (20, 2)])
def test_fewer_calls_buy_more_samples_and_any_number_finds_the_missing_variance(calls, samples):
    drift = measure(stand_in(calls, asked := set()), Pairs(), groups=4, shares_groups=False).drift
    assert asked == {samples}
    assert np.hypot(SPREAD, drift) == pytest.approx(ERROR, abs=0.02)


@pytest.mark.parametrize("groups", [1, 4, 100])
def test_errors_on_training_patients_are_widened_less_the_more_patients_there_are(groups):
    estimate = Estimate(np.zeros(1), np.ones(1))
    new, trained_on = (
        measure(stand_in(), Pairs(), groups, seen).half_width(estimate, 0.9) for seen in (False, True)
    )
    assert new == pytest.approx(1.645 * ERROR, rel=0.02)
    assert trained_on / new == pytest.approx(np.sqrt(1 + 1 / groups), rel=1e-3)
