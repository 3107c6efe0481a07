"""The variance that samples lack, for a stand-in whose spread and error are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from bbdm_jax.processes.cascade import Guess
from bbdm_jax.translation.calibrating import measure

SIDE, ERROR, SPREAD = 32, 1.0, 0.8


class Pairs:
    spec = SimpleNamespace(shape=(SIDE, SIDE))
    name = str

    def __len__(self):
        return 40

    def load_whole(self, i, neighbours):
        return np.zeros((SIDE, SIDE, 1)), np.random.default_rng(i).normal(0, ERROR, (SIDE, SIDE, 1))


@pytest.mark.parametrize(("calls", "draws"), [(1, 8), (2, 8), (3, 4), (4, 2), (20, 2)])
def test_fewer_calls_buy_more_draws_and_any_number_finds_what_is_lacking(calls, draws):
    rng, asked = np.random.default_rng(100), set()

    def translate(sources, names, steps, samples):
        asked.add(samples)
        return rng.normal(0, SPREAD, (len(sources), samples, *sources.shape[1:]))

    translator = SimpleNamespace(
        calibrate=lambda measured: None,
        default_steps=calls,
        batch_size=8,
        run=SimpleNamespace(settings=SimpleNamespace(sample=SimpleNamespace(eta=1.0))),
        translate=translate,
        guess=lambda sources: Guess(np.zeros_like(sources), np.ones_like(sources)),
    )
    drift = measure(translator, Pairs(), groups=4, seen=False).drift
    assert asked == {draws}
    assert np.hypot(SPREAD, drift) == pytest.approx(ERROR, abs=0.02)
