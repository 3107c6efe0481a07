"""From a layout to the training and held-out pairs."""

import hashlib
import unicodedata

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.pairing import layouts, pair_list
from bbdm_jax.data.pairing.file_pairs import Entry, FilePairs
from bbdm_jax.data.pairs import Dataset
from bbdm_jax.errors import log
from bbdm_jax.formats import known


def dataset_of(layout: layouts.Layout, where: str, spec: DataSettings) -> Dataset:
    splits = {split: _reversed(found) if spec.reverse else found for split, found in layout.splits.items()}
    if spec.task != "pairs":  # The source files are never read.
        splits = {
            split: [one._replace(source=one.target) for one in found] for split, found in splits.items()
        }
    if list(splits) == ["train"]:
        splits["train"], held_out = hold_out(splits["train"], spec.holdout)
        if held_out:
            splits["held-out"] = held_out
        else:
            log.warning("Nothing is held out: validation uses the training pairs.")

    first = next(iter(splits.values()))[0]
    formats = known.by_content(first.source) or known.PICTURE, known.by_content(first.target) or known.PICTURE
    deepest = max(formats, key=lambda format: len(format.axes))
    volumes = "Z" in deepest.axes
    half = ("left" if spec.reverse else "right") if layout.side_by_side and not volumes else None
    pairs = {split: FilePairs(found, half, deepest) for split, found in splits.items()}
    counts = ", ".join(
        f"{len(pairs[split]):,} {split}" + (f" slices of {len(splits[split]):,} volume(s)" if volumes else "")
        for split in ("train", "val", "test", "held-out")
        if split in splits
    )
    notes = ", reversed" if spec.reverse and not layout.side_by_side else ""
    notes += f"; {spec.task} of the targets" if spec.task != "pairs" else ""
    validation = next(split for split in ("val", "test", "held-out", "train") if split in pairs)
    test = "test" if "test" in pairs else validation
    description = f"{where} ({layout.description}{notes}): {counts}"
    return Dataset(
        pairs.get("train", FilePairs([])), pairs[validation], pairs[test], description, test, formats
    )


def hold_out(entries: list[Entry], fraction: float) -> tuple[list[Entry], list[Entry]]:
    """Training and held-out entries. An entry's side depends on its key alone, so new files move no others.

    The exception is a set so small that one side would be empty: that side borrows the nearest key.
    """
    draws = [draw(entry.key) for entry in entries]
    if fraction == 0 or min(draws) == max(draws):
        return entries, []
    cut = min(max(int(fraction * 2**64), min(draws) + 1), max(draws))
    train = [entry for entry, own in zip(entries, draws, strict=True) if own >= cut]
    return train, [entry for entry, own in zip(entries, draws, strict=True) if own < cut]


def draw(key: str) -> int:
    text = unicodedata.normalize("NFC", key).encode(errors="surrogateescape")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8, salt=b"bbdm hold-out").digest())


def _reversed(entries: list[Entry]) -> list[Entry]:
    """The same entries the other way round, named after their new sources."""
    if entries[0].source == entries[0].target:
        return entries
    swapped = [one._replace(source=one.target, target=one.source) for one in entries]
    if all(known.stem(entry.source).endswith(f"/{entry.name}") for entry in entries):
        # Keep as many folders in each name as it had.
        names = ["/".join(known.stem(one.target).split("/")[-1 - one.name.count("/") :]) for one in entries]
        if len(set(names)) == len(names):
            return [one._replace(name=name) for one, name in zip(swapped, names, strict=True)]
    return pair_list.name_pairs(swapped)
