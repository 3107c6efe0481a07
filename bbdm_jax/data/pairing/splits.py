"""From a layout to the training and held-out pairs."""

import collections
import dataclasses
import hashlib
import math
import unicodedata
from collections.abc import Sequence

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.channels import Picked
from bbdm_jax.data.grids import orientation_of
from bbdm_jax.data.groups import Groups, grouped
from bbdm_jax.data.pairing import layouts, pair_list
from bbdm_jax.data.pairing.file_pairs import Access, Entry, FilePairs
from bbdm_jax.data.pairs import Dataset
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.formats import known
from bbdm_jax.formats.scan import Scan
from bbdm_jax.system.readings import LATEST_READING

LARGE = 2048**2
"""Pixels. Training takes larger images in parts."""
_LEAST_PART, _LOOKED_AT = 512, 8

Splits = dict[str, list[Entry]]


def dataset_of(layout: layouts.Layout, where: str, spec: DataSettings, cut: bool) -> Dataset:
    """With `cut`, very large images that are to be cropped come in parts."""
    splits, notes = _held_apart(layout.splits, spec)
    if spec.task != "pairs":  # The source files are never read.
        splits = {
            split: [one._replace(source=one.target, more=one.more_targets) for one in found]
            for split, found in splits.items()
        }
    entries = splits.get("train") or next(iter(splits.values()))
    first, access = entries[0], _access(entries, spec, cut and not layout.side_by_side)
    if layout.side_by_side and first.mask:
        raise UserError(
            "Masks do not go with pairs side by side. Put sources and targets in files of their own."
        )
    formats = known.by_content(first.source) or known.PICTURE, known.by_content(first.target) or known.PICTURE
    half = ("left" if spec.reverse else "right") if layout.side_by_side and not access.stack else None
    pairs = {split: FilePairs(found, half, access) for split, found in splits.items()}
    pieces = "slices of {:,} volume(s)" if access.stack else "parts of {:,} image(s)" if access.part else ""
    counts = ", ".join(
        f"{len(pairs[split]):,} {split} {pieces.format(len(splits[split]))}".strip()
        for split in ("train", "val", "test", "held-out")
        if split in splits
    )
    how = ", reversed" if spec.reverse and not layout.side_by_side else ""
    how += ", in masks" if first.mask else ""
    how += f"; {spec.task} of the targets" if spec.task != "pairs" else ""
    validation = next(split for split in ("val", "test", "held-out", "train") if split in pairs)
    test = "test" if "test" in pairs else validation
    description = f"{where} ({layout.description}{how}): {counts}{notes}"
    train = pairs.get("train", FilePairs([]))
    return Dataset(train, pairs[validation], pairs[test], description, test, formats, bool(access.stack))


def access_of(spec: DataSettings, stack: bool | None = None) -> Access:
    keys = "source_channels", "target_channels"
    picked = [Picked(text, f"data.{key}" * bool(text)) for key in keys for text in [getattr(spec, key)]]
    source, target = picked[::-1] if spec.reverse else picked
    sides = source if spec.task == "pairs" else target, target
    return Access(layouts.reading_of(spec), stack, spec.orientation, spec.labels, picked=sides)


def _access(entries: list[Entry], spec: DataSettings, cut: bool) -> Access:
    """The first pair says whether all are volumes, and which way they are to lie."""
    reading, first = layouts.reading_of(spec), entries[0]
    scans = [
        Scan(path, reading, (known.by_content(path) or known.PICTURE).stacks)
        for path in (first.source, first.target)
    ]
    access = access_of(spec, any(scan.is_stack for scan in scans))
    if spec.orientation == "auto":
        access = dataclasses.replace(access, orientation=orientation_of(scans[0]))
    if cut and spec.reading > 1 and (spec.fit == "crop" or spec.fit == spec.size == "auto"):
        some = [access.views(entry) for entry in entries[:: -(-len(entries) // _LOOKED_AT)]]
        if any(math.prod(source.shape[1:]) > LARGE for source, _ in some) and all(
            a.shape == b.shape for a, b in some
        ):
            return dataclasses.replace(
                access, part=max(_LEAST_PART, 0 if spec.size == "auto" else 2 * max(spec.shape))
            )
    return access


def groups_of(
    entries: Sequence[Entry], rule: str, held_out: Sequence[Entry] = (), version: int = LATEST_READING
) -> Groups:
    names, given = [one.name for one in entries], [one.group for one in entries]
    return grouped(names, given, rule, held_out=[one.name for one in held_out], version=version)


def _held_apart(splits: Splits, spec: DataSettings) -> tuple[Splits, str]:
    """The splits, reversed if asked, with one held out if there was none, and what to say of that."""
    found, splits = splits, {split: _reversed(own) if spec.reverse else own for split, own in splits.items()}
    if list(splits) != ["train"]:
        _warn_of_shared_groups(splits, spec.group)
        return splits, ""
    entries = splits["train"]
    rule = spec.group if spec.reading > 1 else "none"
    groups = groups_of(found["train"], rule, version=spec.reading)  # The same in both directions.
    by_key = dict(zip((one.key for one in found["train"]), groups.of_each, strict=True))
    if groups.how and len(set(groups.of_each)) == 1 and spec.holdout:
        log.warning(
            f"All pairs are of one group (by {groups.how}), so single ones are held out, and their scores "
            "say nothing of a new patient or scene. If there are several, tell them apart with data.group."
        )
        groups = groups._replace(how="")
    train, held_out = hold_out(
        entries, spec.holdout, [by_key[one.key] for one in entries] if groups.how else None
    )
    if not held_out:
        log.warning("Nothing is held out: validation uses the training pairs.")
        return splits, ""
    how = f"whole groups, by {groups.how}" if groups.how else "file by file; data.group keeps patients whole"
    return {"train": train, "held-out": held_out}, f" ({how})"


def _warn_of_shared_groups(splits: Splits, rule: str) -> None:
    found = {split: groups_of(entries, rule) for split, entries in splits.items()}
    trained = set(found["train"].of_each) if "train" in found and found["train"].named else set()
    for split, groups in found.items():
        if split != "train" and groups.named and (shared := sorted(trained.intersection(groups.of_each))):
            log.warning(
                f"The {split} split shares {len(shared):,} patient(s) or scene(s) with training, which "
                f"flatters its scores. Move each to one side:{listed(shared, 5)}"
            )


def hold_out(
    entries: list[Entry], fraction: float, groups: Sequence[str] | None = None
) -> tuple[list[Entry], list[Entry]]:
    """Training and held-out entries. A side depends on the key or group alone: new files move no others.

    The exceptions are a set so small that one side would be empty, which borrows the nearest key, and groups
    so uneven that most pairs would be held out, of which only the smallest is.
    """
    draws = [draw(key) for key in groups or [entry.key for entry in entries]]
    if fraction == 0 or min(draws) == max(draws):
        return entries, []
    cut = min(max(int(fraction * 2**64), min(draws) + 1), max(draws))
    held = [own < cut for own in draws]
    if groups and sum(held) > max(fraction, 0.5) * len(entries):
        smallest = min((count, own) for own, count in collections.Counter(draws).items())[1]
        held = [own == smallest for own in draws]
    train = [entry for entry, out in zip(entries, held, strict=True) if not out]
    return train, [entry for entry, out in zip(entries, held, strict=True) if out]


def draw(key: str) -> int:
    text = unicodedata.normalize("NFC", key).encode(errors="surrogateescape")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8, salt=b"bbdm hold-out").digest())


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
