"""From a layout to a manifest: each case's split and group."""

import collections
from collections.abc import Sequence
from itertools import chain

from bbdm_jax.compat.readings import CURRENT, Legacy
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.manifest import ALL, HELD_OUT, Entry, Manifest, rank
from bbdm_jax.data.pairing import layouts, pair_list
from bbdm_jax.data.pairing.groups import Groups, divides_stems, grouped, question, slice_of
from bbdm_jax.errors import UserError, listed
from bbdm_jax.formats import known

Splits = dict[str, list[Entry]]


def manifest_of(layout: layouts.Layout, spec: DataSettings, stored: Manifest | None) -> Manifest:
    """Assign splits and groups, and apply `spec.reverse`.

    Data without splits get a hold-out. Cases of a `stored` manifest stay in the split that they were in.
    """
    splits = {split: _reversed(own) if spec.reverse else own for split, own in layout.splits.items()}
    if spec.task != "pairs":  # The source files are never read.
        splits = {
            split: [one._replace(source=one.target, more=one.more_targets) for one in own]
            for split, own in splits.items()
        }
    warnings: list[str] = []
    names, others = (
        [one.name for one in splits.get(s, [])] for s in ("train", "test" if "test" in splits else "val")
    )
    if list(splits) != ["train"]:
        tested = splits.get("test") or splits.get("val", [])
        groups = {
            split: _groups(own, spec.group, tested if split == "train" else ())
            for split, own in splits.items()
        }
        splits, rule = {split: _labelled(own, groups[split]) for split, own in splits.items()}, ""
    else:
        together = _groups(splits["train"], spec.group)
        entries = _labelled(splits["train"], together)
        held_out, rule = _held_out_keys(layout.splits["train"], spec, warnings)
        sides = [entry.key in held_out for entry in entries]
        if stored and stored.holdout == spec.holdout and stored.is_unsplit:
            sides = _as_stored(entries, sides, stored, by_group=bool(rule))
        splits = {
            split: own
            for split, side in (("train", False), (HELD_OUT, True))
            if (own := [entry for entry, held in zip(entries, sides, strict=True) if held == side])
        }
        groups = dict.fromkeys(splits, together._replace(named=bool(rule)))
        if HELD_OUT in splits:
            rule = f"whole groups, by {rule}" if rule else "file by file; data.group keeps patients whole"
        else:
            rule, warnings = "", [*warnings, "Nothing is held out: validation uses the training pairs."]
    shared = _shared_groups({split: own for split, own in splits.items() if groups[split].named})
    grouped_by = {split: own.how for split, own in groups.items()}
    is_guessed = spec.group == "auto" and not any(one.group for one in layout.splits.get("train", []))
    asked = question(names) if is_guessed and not grouped_by.get("train") else ""
    if asked and divides_stems(names, others):  # The user's own split takes them for classes.
        warnings, asked = [*warnings, f"The splits take every pair as independent. {asked}"], ""
    facts = layout.description, layout.side_by_side, rule, grouped_by, spec.holdout
    return Manifest(splits, *facts, [*warnings, *shared.values()], "", asked, tuple(shared))


def whole(manifest: Manifest) -> Manifest:
    """Every pair in the one split `ALL`. If names recur between splits, they gain their split's."""
    splits = manifest.splits
    entries = sorted(chain(*splits.values()), key=lambda one: one.name)
    if len({one.name for one in entries}) < len(entries):
        entries = [
            one._replace(name=f"{split}/{one.name}", group=f"{split}/{one.group}")
            for split, own in splits.items()
            for one in own
        ]
    how = next(filter(None, manifest.grouped_by.values()), "")
    return manifest._replace(splits={ALL: entries}, grouped_by={ALL: how}, split_rule="", warnings=[])


def _groups(
    entries: Sequence[Entry], rule: str, held_out: Sequence[Entry] = (), legacy: Legacy = CURRENT
) -> Groups:
    names, given = [one.name for one in entries], [one.group for one in entries]
    return grouped(names, given, rule, held_out=[one.name for one in held_out], legacy=legacy)


def _labelled(entries: list[Entry], groups: Groups) -> list[Entry]:
    each = zip(entries, groups.of_each, strict=True)
    return [entry._replace(group=group, slice_of=slice_of(entry.name)) for entry, group in each]


def _held_out_keys(entries: list[Entry], spec: DataSettings, warnings: list[str]) -> tuple[set[str], str]:
    """The keys to hold out, and the grouping that was respected. `data.reverse` does not affect them."""
    groups = _groups(entries, "none" if spec.legacy.split_by_file else spec.group, legacy=spec.legacy)
    if groups.how and len(set(groups.of_each)) == 1 and spec.holdout:
        warnings.append(
            f"All pairs are of one group (by {groups.how}), so single ones are held out, and their scores "
            "say nothing of a new patient or scene. If there are several, tell them apart with data.group."
        )
        groups = groups._replace(how="")
    _, held_out = hold_out(entries, spec.holdout, groups.of_each if groups.how else None)
    return {entry.key for entry in held_out}, groups.how


def _as_stored(entries: list[Entry], sides: list[bool], stored: Manifest, by_group: bool) -> list[bool]:
    """Whether each entry is held out. A stored case keeps its side, and a new one joins its group's."""
    of_key = {entry.key: split == HELD_OUT for split, own in stored.splits.items() for entry in own}
    of_group = {entry.group: of_key[entry.key] for entry in entries if by_group and entry.key in of_key}
    return [
        of_key.get(one.key, of_group.get(one.group, side)) for one, side in zip(entries, sides, strict=True)
    ]


def _shared_groups(splits: Splits) -> dict[str, str]:
    """A warning for each split that shares a group with training."""
    trained = {entry.group for entry in splits.get("train", [])}
    return {
        split: f"The {split} split shares {len(shared):,} patient(s) or scene(s) with training, which "
        f"flatters its scores. Move each to one side:{listed(shared, 5)}"
        for split, own in splits.items()
        if split != "train" and (shared := sorted(trained.intersection(entry.group for entry in own)))
    }


def hold_out(
    entries: list[Entry], fraction: float, groups: Sequence[str] | None = None
) -> tuple[list[Entry], list[Entry]]:
    """Split entries into training and held-out by a hash of each key or group, so new files move no others.

    There are two exceptions. If one side would be empty, it takes the key with the nearest hash. If groups
    are so uneven that most pairs would be held out, only the smallest group is.
    """
    ranks = [rank(key) for key in groups or [entry.key for entry in entries]]
    if fraction == 0 or min(ranks) == max(ranks):
        return entries, []
    cut = min(max(int(fraction * 2**64), min(ranks) + 1), max(ranks))
    held = [own < cut for own in ranks]
    if groups and sum(held) > max(fraction, 0.5) * len(entries):
        smallest = min((count, own) for own, count in collections.Counter(ranks).items())[1]
        held = [own == smallest for own in ranks]
    train = [entry for entry, out in zip(entries, held, strict=True) if not out]
    return train, [entry for entry, out in zip(entries, held, strict=True) if out]


def _reversed(entries: list[Entry]) -> list[Entry]:
    """The same entries the other way round, named after their new sources."""
    if entries[0].more or entries[0].more_targets:
        raise UserError(
            "data.reverse does not go with several files a side. Name the sides the other way round."
        )
    if entries[0].source == entries[0].target:
        return entries
    swapped = [one._replace(source=one.target, target=one.source) for one in entries]
    if all(known.stem(entry.source).endswith(f"/{entry.name}") for entry in entries):
        # Keep as many folders in each name as it had.
        names = ["/".join(known.stem(one.target).split("/")[-1 - one.name.count("/") :]) for one in entries]
        if len(set(names)) == len(names):
            return [one._replace(name=name) for one, name in zip(swapped, names, strict=True)]
    return pair_list.name_pairs(swapped)
