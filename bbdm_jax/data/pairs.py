"""Opens the pairs that a config names, as training and held-out splits."""

import dataclasses
import hashlib
import logging
import unicodedata
from dataclasses import dataclass
from typing import Protocol

from etils import epath

from bbdm_jax.data import images, layouts, pair_list, paths
from bbdm_jax.data.file_pairs import Entry, FilePairs, VolumePairs
from bbdm_jax.data.images import Pixels
from bbdm_jax.data.shapes import Shapes
from bbdm_jax.data.spec import DataSpec
from bbdm_jax.errors import UserError


class Pairs(Protocol):
    """Random access to the pairs of one split."""

    def __len__(self) -> int: ...

    def name(self, i: int) -> str:
        """Unique in the split; a relative path without an extension."""

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        """The source and the target, at their own size and in their own number type."""

    def fingerprint(self) -> str:
        """Changes when the content does, but not when the folder moves."""


@dataclass(frozen=True)
class Dataset:
    """`test` is `validation` when there is only one held-out split."""

    train: Pairs
    validation: Pairs
    test: Pairs
    description: str
    test_split: str
    formats: tuple[str, str] = ("png", "png")  # Of the source and target files.


def open_dataset(spec: DataSpec) -> Dataset:
    """Finds and pairs the files, reading only a few of them. Applies `spec.reverse`."""
    if spec.path:
        path = paths.absolute(spec.path)
        if epath.Path(path).is_dir():
            return _from_layout(layouts.find_layout(path, spec), path, spec)
        if not paths.exists(path):
            raise UserError(f"{path} does not exist. Pass --data a folder of pairs, or a CSV list of them.")
        return _from_layout(pair_list.read_pair_list(path), path, spec)
    if spec.source and spec.target:
        source, target = paths.absolute(spec.source), paths.absolute(spec.target)
        return _from_layout(layouts.two_folders(source, target), f"{source} and {target}", spec)
    if spec.source or spec.target:
        raise UserError("Only one of data.source and data.target is set. Set both, or pass --data.")
    if not spec.dataset:
        raise UserError("No data is named. Pass --data=DIR, a folder of pairs.")
    if spec.dataset == "shapes":
        train, held_out = Shapes("train", 2000), Shapes("val", 16)
        dataset = Dataset(train, held_out, held_out, "generated shapes: 2,000 train, 16 val", "val")
    else:
        from bbdm_jax.data.tfds_source import open_tfds  # TFDS is slow to import.

        dataset = open_tfds(spec)
    if not spec.reverse:
        return dataset
    validation = _Reversed(dataset.validation)
    test = validation if dataset.test is dataset.validation else _Reversed(dataset.test)
    return dataclasses.replace(dataset, train=_Reversed(dataset.train), validation=validation, test=test)


def hold_out(entries: list[Entry], fraction: float) -> tuple[list[Entry], list[Entry]]:
    """Training and held-out entries. An entry's side depends on its key alone, so new files move no others.

    The exception is a set so small that one side would be empty: that side borrows the nearest key.
    """
    draws = [_draw(entry.key) for entry in entries]
    if fraction == 0 or min(draws) == max(draws):
        return entries, []
    cut = min(max(int(fraction * 2**64), min(draws) + 1), max(draws))
    train = [entry for entry, draw in zip(entries, draws, strict=True) if draw >= cut]
    return train, [entry for entry, draw in zip(entries, draws, strict=True) if draw < cut]


def _draw(key: str) -> int:
    text = unicodedata.normalize("NFC", key).encode(errors="surrogateescape")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8, salt=b"bbdm hold-out").digest())


def _from_layout(layout: layouts.Layout, where: str, spec: DataSpec) -> Dataset:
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
            logging.getLogger("bbdm").warning("Nothing is held out: validation uses the training pairs.")

    first = next(iter(splits.values()))[0]
    formats = images.file_format(first.source) or "png", images.file_format(first.target) or "png"
    half = ("left" if spec.reverse else "right") if layout.side_by_side else None
    volumes = "nifti" in formats
    pairs: dict[str, Pairs] = {
        split: VolumePairs(found) if volumes else FilePairs(found, half) for split, found in splits.items()
    }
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


def _reversed(entries: list[Entry]) -> list[Entry]:
    """The same entries the other way round, named after their new sources."""
    if entries[0].source == entries[0].target:
        return entries
    if all(images.stem(entry.source).endswith(f"/{entry.name}") for entry in entries):
        # Keep as many folders in each name as it had.
        names = ["/".join(images.stem(one.target).split("/")[-1 - one.name.count("/") :]) for one in entries]
        if len(set(names)) == len(names):
            return [
                Entry(one.key, name, one.target, one.source) for one, name in zip(entries, names, strict=True)
            ]
    return pair_list.name_pairs([(entry.key, entry.target, entry.source) for entry in entries])


@dataclass(frozen=True)
class _Reversed:
    pairs: Pairs

    def __len__(self) -> int:
        return len(self.pairs)

    def name(self, i: int) -> str:
        return self.pairs.name(i)

    def read(self, i: int) -> tuple[Pixels, Pixels]:
        source, target = self.pairs.read(i)
        return target, source

    def fingerprint(self) -> str:
        return f"{self.pairs.fingerprint()}-reversed"
