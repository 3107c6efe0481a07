"""Conformal risk control (Angelopoulos et al., 2022) of the factor by which an interval is widened.

Group g has a loss L_g(f) from 0 to 1, its share of values that the interval misses at factor f, which falls
as f grows. For n groups, take the least f with (sum of L_g(f) + 1) / (n + 1) <= 1 - level. A further group,
exchangeable with them, then has an expected loss of at most 1 - level.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

FACTORS = np.concatenate([[0], np.geomspace(2.0**-6, 2.0**4, 1400), np.geomspace(2.0**4, 2.0**24, 101)[1:]])
"""The factors that are tried. The last stretches the least offset over any error."""
_SLACK = 1e-9  # 1 - 0.9 is a little less than 1 / 10.


class Risk(NamedTuple):
    """The mean loss of this many `groups`, at each of `FACTORS`."""

    losses: Float[np.ndarray, " factors"]
    groups: int

    @classmethod
    def of(cls, histograms: Sequence[Int[np.ndarray, " factors+1"]]) -> "Risk":
        """From each group's `histogram`. Groups count equally, whatever their size."""
        losses = [1 - np.cumsum(counts)[:-1] / counts.sum() for counts in histograms if counts.any()]
        return cls(sum(losses, np.zeros(len(FACTORS))) / len(histograms), len(histograms))

    def is_guaranteed(self, level: float) -> bool:
        return self.groups >= groups_needed(level)

    def allowed(self, level: float) -> float:
        """The most that the mean loss may be. With too few groups for a guarantee, it is 1 - level."""
        if not self.is_guaranteed(level):
            return 1 - level
        return max((1 - level) * (self.groups + 1) - 1, 0) / self.groups

    def factor(self, level: float) -> float:
        is_enough = self.losses <= self.allowed(level) + _SLACK
        return float(FACTORS[is_enough.argmax() if is_enough.any() else -1])


def histogram(needed: Float[np.ndarray, " values"]) -> Int[np.ndarray, " factors+1"]:
    """How many values each of `FACTORS` is the first to cover, from the factor that each value needs."""
    return np.bincount(np.searchsorted(FACTORS, needed), minlength=len(FACTORS) + 1)


def groups_needed(level: float) -> int:
    """The least n with 1 / (n + 1) <= 1 - level."""
    return max(math.ceil(level / (1 - level) - 1e3 * _SLACK), 1)
