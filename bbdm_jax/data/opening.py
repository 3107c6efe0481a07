"""Opens the pairs that a config names."""

import dataclasses
from dataclasses import dataclass

from etils import epath

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.datasets.shapes import Shapes
from bbdm_jax.data.pairing import layouts, pair_list
from bbdm_jax.data.pairing.splits import dataset_of
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.errors import UserError
from bbdm_jax.formats.pixels import Pixels
from bbdm_jax.system import paths


def open_dataset(spec: DataSettings) -> Dataset:
    """Finds and pairs the files, reading only a few of them. Applies `spec.reverse`."""
    if spec.path:
        path = paths.absolute(spec.path)
        if epath.Path(path).is_dir():
            return dataset_of(layouts.find_layout(path, spec), path, spec)
        if not paths.exists(path):
            raise UserError(f"{path} does not exist. Pass --data a folder of pairs, or a CSV list of them.")
        return dataset_of(pair_list.read_pair_list(path), path, spec)
    if spec.source and spec.target:
        source, target = paths.absolute(spec.source), paths.absolute(spec.target)
        return dataset_of(layouts.two_folders(source, target), f"{source} and {target}", spec)
    if spec.source or spec.target:
        raise UserError("Only one of data.source and data.target is set. Set both, or pass --data.")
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
