"""The calibration set: training-split pairs on which a model is validated and calibrated.

They are neither trained on nor reported. A run stores their keys.
"""

import collections
from collections.abc import Sequence

from bbdm_jax.bridge.risk_control import groups_needed
from bbdm_jax.config.schema import KEYS
from bbdm_jax.data.manifest import rank
from bbdm_jax.data.pairs import Dataset, Pairs

MIN_PAIRS = 10
ENOUGH_GROUPS = groups_needed(0.95)
"""With fewer, a guarantee of 90% takes an interval that holds over 95% of their values, and with 9 all."""
_MIN_GROUPS = 5  # With fewer, training cannot spare a whole one.
_MAX_PARTS = 200
_SLAB = 4  # Adjacent slices that are taken together.


def choose(dataset: Dataset, share: float) -> tuple[str, ...]:
    """The keys of the calibration set: whole groups if there are enough, else cases, else slabs of slices.

    It is empty if the data have a validation split besides the test split, or if nothing is held out.
    """
    pairs = dataset.train
    if not share or len(pairs) < MIN_PAIRS or dataset.has_spare_split or dataset.test is pairs:
        return ()
    whole = [case.group for case in pairs.cases]
    for groups in (whole, [case.key for case in pairs.cases]):
        sizes: collections.Counter[str] = collections.Counter()
        for group, span in zip(groups, pairs.spans(), strict=True):
            sizes[group] += len(span)
        if chosen := _choose_groups(sizes, share, may_guarantee=groups is whole):
            return tuple(case.key for case, group in zip(pairs.cases, groups, strict=True) if group in chosen)
    length = _SLAB if dataset.volumes else 1
    count = min(_count(share * len(pairs) / length), (len(pairs) - 1) // length)
    starts = [(2 * k + 1) * len(pairs) // (2 * count) - length // 2 for k in range(count)]
    return tuple(pairs[start + k].key for start in starts for k in range(length))


def divide(pairs: Pairs, keys: Sequence[str]) -> tuple[list[int], list[int]]:
    """The indices of the pairs to train on, and of those that `keys` name."""
    named, division = set(keys), (list[int](), list[int]())
    for i in range(len(pairs)):
        division[(pair := pairs[i]).case.key in named or pair.key in named].append(i)
    return division


def _choose_groups(sizes: collections.Counter[str], share: float, may_guarantee: bool) -> set[str]:
    """About `share` of the groups, skipping any that holds too large a part of the training pairs."""
    if len(sizes) < _MIN_GROUPS:
        return set()
    requested, room = _count(share * len(sizes)), min(2.5 * share, (1 + share) / 2) * sizes.total()
    if may_guarantee and share == KEYS["data.calibration"].default and requested >= groups_needed(0.9):
        requested = max(requested, ENOUGH_GROUPS)
    chosen: set[str] = set()
    for group in sorted(sizes, key=lambda group: rank(f"aside {group}")):
        if len(chosen) < requested and sizes[group] <= room:
            chosen.add(group)
            room -= sizes[group]
    return chosen


def _count(requested: float) -> int:
    return min(max(round(requested), 1), _MAX_PARTS)
