"""The five pix2pix sets of Isola et al., downloaded on first use.

Each file holds two images side by side. They are stored as they come, so the build neither
recompresses them nor doubles their size, and are cut in two when read.
"""

import dataclasses
import gzip
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar

import tensorflow_datasets as tfds

from bbdm_jax.data.datasets.unpacked import Builder
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.system.download import fetch

URL = "http://efrosgans.eecs.berkeley.edu/pix2pix/datasets/{name}.tar.gz"


@dataclasses.dataclass(eq=False)
class Pix2pixConfig(tfds.core.BuilderConfig):
    splits: tuple[str, ...] = ("train", "val")
    source_on_right: bool = False


class Pix2pix(Builder):
    """Aligned image pairs, side by side."""

    IMAGES = ("pair",)
    BUILDER_CONFIGS: ClassVar = [
        Pix2pixConfig(name="edges2shoes", description="edges to shoes"),
        Pix2pixConfig(name="edges2handbags", description="edges to handbags"),
        Pix2pixConfig(
            name="facades",
            description="labels to facades",
            splits=("train", "val", "test"),
            source_on_right=True,
        ),
        Pix2pixConfig(name="maps", description="aerial photos to maps"),
        Pix2pixConfig(name="night2day", description="night to day", splits=("train", "val", "test")),
    ]

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        name = self.builder_config.name
        archive = fetch(
            URL.format(name=name),
            what=name,
            cure="Download and unpack it yourself, then pass the folder as --data=DIR"
            + (" with --config.data.reverse=True." if self.builder_config.source_on_right else "."),
        )
        return {split: self._generate_examples(archive, split) for split in self.builder_config.splits}

    def _generate_examples(self, archive: Path, split: str) -> Iterator[tuple[str, dict[str, Any]]]:
        try:
            for name, image in _images(archive, split):
                yield name, {"name": name, "pair": image}
        except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
            archive.unlink()
            raise UserError(
                f"The download of {self.builder_config.name} was damaged ({error}) and has been deleted. "
                "Run again to fetch it afresh."
            ) from None


def _images(archive: Path, split: str) -> Iterator[tuple[str, bytes]]:
    """The images in a split's folder. Nothing is unpacked, so a member's path cannot reach the disk."""
    seen = set()
    with gzip.open(archive) as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
        for member in tar:
            path = PurePosixPath(member.name)
            if member.isfile() and known.is_photo(path.name) and path.parent.name == split:
                if path.stem in seen:
                    raise tarfile.ReadError(f"it holds {split}/{path.stem} twice")
                seen.add(path.stem)
                file = tar.extractfile(member)
                assert file is not None
                yield path.stem, file.read()
        while stream.read(1 << 16):  # gzip verifies its checksum at the very end.
            pass
    if not seen:
        raise tarfile.ReadError(f"it holds no images under {split}/")
