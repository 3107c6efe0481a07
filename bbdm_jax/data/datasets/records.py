"""Pairs from TensorFlow Datasets, built and read as ArrayRecord files, without TensorFlow."""

import dataclasses
import difflib
import hashlib
import io
import os
from collections.abc import Mapping, Sequence
from typing import Any

import filelock
import imagecodecs
import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from PIL import Image
from tensorflow_datasets.core import example_parser, visibility
from tensorflow_datasets.core.utils import gcs_utils

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.datasets.celebamask_hq import CelebamaskHq
from bbdm_jax.data.datasets.faces2comics import Faces2comics
from bbdm_jax.data.datasets.pix2pix import Pix2pix
from bbdm_jax.data.datasets.unpacked import Builder
from bbdm_jax.data.datasets.visual_genome import VisualGenome
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.errors import UserError, log
from bbdm_jax.system import parallel, paths
from bbdm_jax.system.locations import cache_dir, locate
from bbdm_jax.system.paths import is_remote

_MANUAL = {builder.name: builder for builder in (CelebamaskHq, Faces2comics, VisualGenome)}


# TFDS would otherwise look for metadata and for community datasets on Google Cloud Storage.
gcs_utils._is_gcs_disabled = True
visibility.set_availables([visibility.DatasetType.TFDS_PUBLIC])


@dataclasses.dataclass(frozen=True)
class _Field:
    """Where a record keeps one image of the pair: a feature, or its left (0) or right (1) half."""

    key: str
    feature: tfds.features.FeatureConnector
    half: int | None = None


@dataclasses.dataclass(frozen=True)
class _Records:
    records: Sequence[bytes]
    source: _Field
    target: _Field
    named: bool
    identity: str

    def __len__(self) -> int:
        return len(self.records)

    def name(self, i: int) -> str:
        return self._parse(i, {"name": tfds.features.Text()})["name"].decode() if self.named else f"{i:06d}"

    def read(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        features = {field.key: field.feature for field in (self.source, self.target)}
        values = self._parse(i, features)
        try:
            images = {key: _decode(feature, values[key]) for key, feature in features.items()}
        except (OSError, SyntaxError, ValueError, imagecodecs.PngError) as error:
            raise UserError(
                f"Example {self.name(i)} of {self.identity} does not decode ({error}). "
                "Delete the built dataset and its download, and run again."
            ) from None
        source, target = (_cut(images[field.key], field.half) for field in (self.source, self.target))
        return source, target

    def fingerprint(self) -> str:
        sides = [(field.key, field.half) for field in (self.source, self.target)]
        digest = hashlib.sha256(repr((self.identity, len(self), sides)).encode())
        for i in range(0, len(self), max(1, len(self) // 8)):
            digest.update(b"".join(image.tobytes() for image in self.read(i)))
        return digest.hexdigest()

    def _parse(self, i: int, features: Mapping[str, tfds.features.FeatureConnector]) -> Mapping[str, Any]:
        # Only the named features, since others may need TensorFlow to decode.
        specs = {key: feature.get_serialized_info() for key, feature in features.items()}
        return example_parser.ExampleParserNp(specs).parse_example(self.records[i])


def open_tfds(spec: DataSettings) -> Dataset:
    """The dataset `spec.dataset`, built on first use."""
    builder = _find_builder(spec)
    source, target = _fields(builder, spec)
    _prepare(builder, spec)
    named = isinstance(builder, Builder)

    def pairs(split: str) -> Pairs:
        records = builder.as_data_source(split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)
        size = builder.info.splits[split.partition("[")[0]].num_bytes
        identity = f"{spec.dataset} {split} ({size} bytes)"
        return Pairs.of_records(_Records(records, source, target, named, identity), spec.reverse)

    train, validation, test = _choose_splits(builder, spec)
    splits = {split: pairs(split) for split in (train, validation, test)}
    names = {train: "train", validation: "held-out"} if "[" in validation else {name: name for name in splits}
    counts = ", ".join(f"{len(splits[split]):,} {name}" for split, name in names.items())
    description = f"{spec.dataset} (TFDS, in {builder.data_dir}): {counts}"
    return Dataset(splits[train], splits[validation], splits[test], description, names[test])


def _find_builder(spec: DataSettings) -> tfds.core.DatasetBuilder:
    data_dir = epath.Path(locate(os.environ.get("TFDS_DATA_DIR", "")) or cache_dir() / "tfds")
    if spec.dataset in Pix2pix.builder_configs:
        return Pix2pix(config=spec.dataset, data_dir=data_dir, file_format="array_record")
    if spec.dataset in _MANUAL:
        builder = _MANUAL[spec.dataset]
        if not spec.manual_dir:
            raise UserError(f"{spec.dataset} is a manual download. {builder.MANUAL_DOWNLOAD_INSTRUCTIONS}")
        # Another folder may hold another version of the dataset, so each gets a build of its own.
        folder = paths.resolve(spec.manual_dir)
        data_dir /= f"manual-{hashlib.sha256(folder.encode()).hexdigest()[:12]}"
        return builder(data_dir=data_dir, file_format="array_record")
    try:
        return tfds.builder(spec.dataset, data_dir=data_dir)
    except tfds.core.DatasetNotFoundError:
        ours = ["shapes", *Pix2pix.builder_configs, *_MANUAL]
        close = difflib.get_close_matches(spec.dataset, ours + tfds.list_builders(), n=1)
        raise UserError(
            f"data.dataset is {spec.dataset!r}, which is not in TFDS, nor one of {', '.join(ours)}. "
            + (f"Did you mean {close[0]!r}?" if close else "For a folder of your own, pass --data=DIR.")
        ) from None
    except (ValueError, TypeError, AssertionError, ImportError) as error:
        raise UserError(f"TFDS cannot open data.dataset={spec.dataset!r}: {error}") from None


def _fields(builder: tfds.core.DatasetBuilder, spec: DataSettings) -> tuple[_Field, _Field]:
    images = _image_features(builder.info.features)
    if isinstance(builder, Pix2pix):
        right = int(builder.builder_config.source_on_right)
        halves = {"source": right, "target": 1 - right}
        fields = {side: _Field("pair", images["pair"], half) for side, half in halves.items()}
    else:
        fields = {key: _Field(key, feature) for key, feature in images.items()}

    def field(option: str, key: str) -> _Field:
        if key not in fields:
            raise UserError(
                f"{spec.dataset} has no image feature {key!r}; it has {', '.join(fields) or 'none'}. "
                f"Name one with --config.data.{option}=NAME"
                + (", or derive the source with --config.data.task." if option == "source_feature" else ".")
            )
        return fields[key]

    if spec.task == "pairs":
        return field("source_feature", spec.source_feature), field("target_feature", spec.target_feature)
    # A derived task reads one image: the one that is the target after `reverse`.
    option = "source_feature" if spec.reverse else "target_feature"
    photo = field(option, getattr(spec, option))
    return photo, photo


def _image_features(features: Any, prefix: str = "") -> dict[str, tfds.features.FeatureConnector]:
    """Features that hold one image, by their path in a record."""
    found: dict[str, tfds.features.FeatureConnector] = {}
    for key, feature in features.items() if isinstance(features, tfds.features.FeaturesDict) else ():
        found |= _image_features(feature, f"{prefix}{key}/")
        if isinstance(feature, tfds.features.Image) or (
            isinstance(feature, tfds.features.Tensor) and len(feature.shape) in (2, 3)
        ):
            found[prefix + key] = feature
    return found


def _prepare(builder: tfds.core.DatasetBuilder, spec: DataSettings) -> None:
    """The lead host builds first. Then any host that does not share its folder builds its own copy."""
    for turn in (parallel.is_lead(), not parallel.is_lead()):
        with parallel.failing_together():
            if turn and not builder.is_prepared():
                with _sole_builder(builder.data_path):
                    if not builder.is_prepared():  # Another process may have built it while we waited.
                        _build(builder, spec)
    builder.info.read_from_directory(builder.data_dir)
    if tfds.core.FileFormat.ARRAY_RECORD not in builder.info.available_file_formats():
        raise UserError(
            f"{builder.data_dir} is not in ArrayRecord format. Set $TFDS_DATA_DIR to another folder, "
            "or unset it, to build the dataset again."
        )


def _sole_builder(folder: epath.Path) -> filelock.BaseFileLock:
    """A lock beside the dataset, so that processes that share it build once. For a bucket it is local."""
    if is_remote(folder):
        folder = epath.Path(cache_dir()) / "locks" / hashlib.sha256(str(folder).encode()).hexdigest()[:16]
    folder.parent.mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(folder.parent / f".{folder.name}.lock")


def _build(builder: tfds.core.DatasetBuilder, spec: DataSettings) -> None:
    log.info("Building %s in %s. This happens once.", spec.dataset, builder.data_dir)
    config = tfds.download.DownloadConfig(manual_dir=spec.manual_dir or None, try_download_gcs=False)
    try:
        builder.download_and_prepare(download_config=config, file_format="array_record")
    except ImportError as error:
        raise UserError(
            f"TFDS's builder for {spec.dataset} needs a package that is not installed "
            f"({str(error).splitlines()[0]}). Build it elsewhere with `tfds build {spec.dataset} "
            "--file_format=array_record`, and set $TFDS_DATA_DIR to the result."
        ) from None
    except (OSError, AssertionError, tfds.download.DownloadError) as error:
        raise UserError(
            f"TFDS could not build {spec.dataset} in {builder.data_dir}: {error}\n"
            "If it needs a manual download, pass the folder as --config.data.manual_dir=DIR."
        ) from None


def _choose_splits(builder: tfds.core.DatasetBuilder, spec: DataSettings) -> tuple[str, str, str]:
    """The training, validation and test splits, in TFDS's slicing syntax."""
    splits = builder.info.splits
    if "train" not in splits and len(splits) > 1:
        raise UserError(
            f"{spec.dataset} has the splits {', '.join(splits)}, and none is called train. "
            "Export the pairs to a folder and pass --data=DIR."
        )
    train = "train" if "train" in splits else next(iter(splits))
    if held_out := [
        name for name in ("validation", "val", "valid", "test") if name in splits.keys() - {train}
    ]:
        return train, held_out[0], held_out[-1]
    if not spec.holdout:
        log.warning("Nothing is held out: validation uses the training pairs.")
        return train, train, train
    # TFDS orders records by a hash of their keys, so a slice is a fixed random sample.
    total = splits[train].num_examples
    count = max(1, round(spec.holdout * total))
    if count >= total:
        raise UserError(
            f"Holding out {count} of {spec.dataset}'s {total} examples leaves none to train on. "
            "Lower data.holdout or add examples."
        )
    return f"{train}[{count}:]", f"{train}[:{count}]", f"{train}[:{count}]"


def _decode(feature: tfds.features.FeatureConnector, value: Any) -> np.ndarray:
    """HWC pixels. TFDS's own NumPy decoder refuses 16-bit images and takes palette indices for greys."""
    if not isinstance(feature, tfds.features.Image) or feature.np_dtype == np.float32:
        pixels = np.asarray(feature.decode_example_np(value))
    elif feature.np_dtype == np.uint16:
        pixels = imagecodecs.png_decode(value)
    else:
        with Image.open(io.BytesIO(value)) as image:
            channels = feature.shape[-1]
            as_stored = channels is None or (channels == 1 and image.mode == "P")
            pixels = np.asarray(
                image if as_stored else image.convert(("L", "LA", "RGB", "RGBA")[channels - 1])
            )
    return np.atleast_3d(pixels)


def _cut(image: np.ndarray, half: int | None) -> np.ndarray:
    width = image.shape[1] // 2
    return image if half is None else image[:, half * width : (half + 1) * width]
