"""Opens the pairs that a config names."""

import contextlib
import dataclasses
import gc
from collections.abc import Iterator
from dataclasses import dataclass

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.datasets.shapes import Shapes
from bbdm_jax.data.pairing import layouts, pair_list, places
from bbdm_jax.data.pairing.splits import dataset_of
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.errors import UserError
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.system import paths


@contextlib.contextmanager
def _no_collecting() -> Iterator[None]:
    """Python would search every file's tuples for cycles, again and again as they grow in number."""
    collected = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collected:
            gc.enable()


def open_dataset(spec: DataSettings, cut: bool = True) -> Dataset:
    """Finds and pairs the files, reading only a few of them. Applies `spec.reverse`.

    With `cut`, very large images that are to be cropped come in parts.
    """
    if spec.path or spec.source or spec.target:
        with _no_collecting():
            layout, where = _layout(spec)
            if layout.side_by_side and (spec.source_channels or spec.target_channels):
                raise UserError(
                    "Channels cannot be picked from pairs side by side. Save each side as a file."
                )
            if spec.mask and not any(one.mask for own in layout.splits.values() for one in own):
                layout = layouts.with_masks(layout, paths.absolute(spec.mask))
            return dataset_of(layout, where, spec, cut)
    if spec.mask:
        raise UserError("data.mask needs pairs of files. Pass --data, or --source and --target.")
    if spec.source_channels or spec.target_channels:
        raise UserError(
            "data.source_channels and data.target_channels need files. Pass --data, or leave them out."
        )
    if not spec.dataset:
        raise UserError("No data is named. Pass --data=DIR, a folder of pairs.")
    if spec.dataset == "shapes":
        train, held_out = Shapes("train", 2000), Shapes("val", 16)
        dataset = Dataset(train, held_out, held_out, "generated shapes: 2,000 train, 16 val", "val")
    else:
        from bbdm_jax.data.datasets.records import open_tfds  # TFDS is slow to import.

        dataset = open_tfds(spec)
    if not spec.reverse:
        return dataset
    validation = _Reversed(dataset.validation)
    test = validation if dataset.test is dataset.validation else _Reversed(dataset.test)
    return dataclasses.replace(dataset, train=_Reversed(dataset.train), validation=validation, test=test)


def _layout(spec: DataSettings) -> tuple[layouts.Layout, str]:
    if spec.path:
        if paths.is_folder(path := paths.absolute(spec.path)):
            return layouts.find_layout(path, spec), path
        if not paths.exists(path):
            raise UserError(f"{path} does not exist. Pass --data a folder of pairs, or a CSV list of them.")
        return pair_list.read_pair_list(path, spec), path
    if not (spec.source and spec.target):
        raise UserError(
            "Only one of data.source and data.target is set. Pass --source and --target, or --data."
        )
    sources, targets = places.several(spec.source), places.several(spec.target)
    return layouts.two_sides(sources, targets, spec.reading), " and ".join(map(", ".join, (sources, targets)))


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
