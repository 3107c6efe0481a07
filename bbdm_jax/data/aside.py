"""Pairs that choose a run's checkpoint and calibrate it. They are neither trained on nor reported."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from bbdm_jax.data.groups import Groups
from bbdm_jax.data.pairing import splits
from bbdm_jax.data.pairing.file_pairs import FilePairs
from bbdm_jax.data.pairs import Dataset, Pairs

LEAST_PAIRS = 10
_LEAST_GROUPS = 5  # With fewer, training cannot spare a whole one.
_MOST_PARTS = 200
_SLAB = 4  # Slices that are set aside together.


class Division(NamedTuple):
    """Places in the training split."""

    trained: list[int]
    aside: list[int]


def choose(dataset: Dataset, share: float, rule: str) -> tuple[str, ...]:
    """The labels of the training pairs to set aside: whole groups, or failing that files, or parts of them.

    None are if a validation split is there beside the test split, or if nothing is held out at all.
    """
    pairs = dataset.train
    if not share or len(pairs) < LEAST_PAIRS or dataset.has_spare_split or dataset.test is pairs:
        return ()
    for own in dict.fromkeys((rule, "none")):
        groups = groups_of(pairs, own, dataset.test).of_each
        if chosen := _spared(groups, share):
            return tuple(dict.fromkeys(_whole(pairs, i) for i, group in enumerate(groups) if group in chosen))
    length = _SLAB if dataset.volumes else 1
    count = min(_parts(share * len(pairs) / length), (len(pairs) - 1) // length)
    starts = [(2 * k + 1) * len(pairs) // (2 * count) - length // 2 for k in range(count)]
    return tuple(_part(pairs, start + k) for start in starts for k in range(length))


def divide(pairs: Pairs, labels: Sequence[str]) -> Division:
    division, wanted = Division([], []), set(labels)
    for i in range(len(pairs)):
        is_aside = _whole(pairs, i) in wanted or _part(pairs, i) in wanted
        (division.aside if is_aside else division.trained).append(i)
    return division


def groups_of(pairs: Pairs, rule: str, held_out: Pairs | None = None) -> Groups:
    """Each pair's patient, slide or scene."""
    if not isinstance(pairs, FilePairs):
        return Groups([_part(pairs, i) for i in range(len(pairs))], "")
    found = splits.groups_of(pairs.entries, rule, held_out.entries if isinstance(held_out, FilePairs) else ())
    return found._replace(
        of_each=[group for group, span in zip(found.of_each, pairs.spans(), strict=True) for _ in span]
    )


def _spared(groups: list[str], share: float) -> set[str]:
    """About that share of the groups, but none so large that training would miss it."""
    sizes = collections.Counter(groups)
    if len(sizes) < _LEAST_GROUPS:
        return set()
    wanted, room = _parts(share * len(sizes)), min(2.5 * share, (1 + share) / 2) * len(groups)
    chosen: set[str] = set()
    for group in sorted(sizes, key=lambda group: splits.draw(f"aside {group}")):
        if len(chosen) < wanted and sizes[group] <= room:
            chosen.add(group)
            room -= sizes[group]
    return chosen


def _parts(wanted: float) -> int:
    return min(max(round(wanted), 1), _MOST_PARTS)


def _whole(pairs: Pairs, i: int) -> str:
    return pairs.entries[pairs.entry_of(i)].name if isinstance(pairs, FilePairs) else _part(pairs, i)


def _part(pairs: Pairs, i: int) -> str:
    """Records go by number, since naming one means reading it."""
    return pairs.name(i) if isinstance(pairs, FilePairs) else str(i)
