"""Means over cases, with confidence intervals from a bootstrap over groups (patients)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

CONFIDENCE = 0.95
_RESAMPLES = 2000
_AT_ONCE = 2**22


class Ratio(NamedTuple):
    """A score as (sum of numerators / sum of denominators) ^ `power`. A plain mean has denominators of 1."""

    numerator: Float[np.ndarray, " cases"]
    denominator: Float[np.ndarray, " cases"]
    power: float = 1.0

    @property
    def value(self) -> float | None:
        return (
            float((self.numerator.sum() / self.denominator.sum()) ** self.power)
            if self.denominator.any()
            else None
        )

    def of(self, cases: Sequence[int]) -> "Ratio":
        return Ratio(self.numerator[list(cases)], self.denominator[list(cases)], self.power)


def margin(groups: Sequence[str], score: Ratio, minus: Ratio | None = None) -> float | None:
    """Half the width of the interval of a score, or of its difference from another on the same cases.

    It is the bootstrap's standard error times sqrt(G / (G - 1)) t(G - 1), for G groups. The bootstrap's own
    percentiles would be far too narrow for a few patients. One group has no interval.
    """
    ratios = [score] if minus is None else [score, minus]
    _, group = np.unique(groups, return_inverse=True)
    sums = np.array([[np.bincount(group, part) for part in ratio[:2]] for ratio in ratios])
    sums = sums[..., sums.any((0, 1))]  # Leave out groups that contribute to neither score.
    count = sums.shape[-1]
    if np.count_nonzero(sums[:, 1], axis=-1).min() < 2:
        return None
    numerator, denominator = np.concatenate(
        [sums @ times.T for times in _resamples(count)], axis=-1
    ).swapaxes(0, 1)
    defined = (denominator > 0).all(0)
    values = (numerator[:, defined] / denominator[:, defined]) ** score.power
    error = (values[0] if minus is None else values[0] - values[1]).std(ddof=1)
    return float(error * np.sqrt(count / (count - 1)) * special.stdtrit(count - 1, (1 + CONFIDENCE) / 2))


@functools.lru_cache(maxsize=1)
def _resamples(count: int) -> list[np.ndarray]:
    """How often each bootstrap resample holds each group, in blocks. The seed is fixed."""
    rng, step = np.random.default_rng(0), max(_AT_ONCE // count, 1)
    sizes = [min(step, _RESAMPLES - start) for start in range(0, _RESAMPLES, step)]
    return [rng.multinomial(count, np.full(count, 1 / count), size).astype(np.uint8) for size in sizes]
