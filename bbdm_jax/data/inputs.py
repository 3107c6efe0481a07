"""What a sampling job translates: the user's source files, or a dataset's held-out split."""

import functools
import posixpath
from collections.abc import Callable
from dataclasses import dataclass

from etils import epath

from bbdm_jax.data import images, matching, paths, volumes
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples, prepare_source
from bbdm_jax.data.file_pairs import FilePairs, VolumePairs
from bbdm_jax.data.pairs import Dataset
from bbdm_jax.data.spec import DataSpec
from bbdm_jax.data.tasks import Image
from bbdm_jax.errors import UserError


@dataclass(frozen=True)
class Input:
    """One image or volume. `read` gives its slices (one, for an image) as the model takes them."""

    name: str
    origin: str  # The file that it is read from, or the dataset's name.
    read: Callable[[], list[Image]]
    volume: str = ""  # The NIfTI file whose geometry the output takes.

    def slice_name(self, index: int) -> str:
        """The name that the slice's noise is drawn from."""
        return volumes.slice_name(self.name, index) if self.volume else self.name


def file_inputs(path: str, spec: DataSpec, domain: Domain) -> tuple[list[Input], list[str]]:
    """The inputs that a file or a folder holds, and their files."""
    path = paths.absolute(path)
    if epath.Path(path).is_dir():
        folder, names = path, images.list_images(path)
        if not names:
            raise UserError(f"{path} holds no images. Put {images.FORMATS} files in it, or check --input.")
    elif paths.exists(path):
        folder, names = posixpath.dirname(path), [posixpath.basename(path)]
    else:
        raise UserError(f"{path} does not exist. Pass --input a source image, or a folder of them.")

    def read(file: str, volume: bool) -> list[Image]:
        slices = volumes.read_volume(file) if volume else [images.read_image(file)]
        return [prepare_source(pixels, file, spec, domain) for pixels in slices]

    files = [f"{folder}/{name}" for name in names]
    inputs = []
    for stem, file in zip(matching.unique_stems(folder, names), files, strict=True):
        volume = _is_volume(file)
        inputs.append(
            Input(stem, paths.resolve(file), functools.partial(read, file, volume), file if volume else "")
        )
    return inputs, files


def held_out_inputs(
    dataset: Dataset, spec: DataSpec, source: Domain, target: Domain
) -> tuple[list[Input], list[str]]:
    """The sources of the test split, and the files of every split."""
    pairs = dataset.test
    examples = Examples(pairs, spec, source, target)

    def read(indices: range) -> list[Image]:
        return [examples.load_whole(i)[0] for i in indices]

    def origin(i: int) -> str:
        return (
            paths.resolve(pairs.entries[i].source)
            if isinstance(pairs, FilePairs | VolumePairs)
            else spec.dataset
        )

    if isinstance(pairs, VolumePairs):
        inputs = [
            Input(entry.name, origin(i), functools.partial(read, pairs.slices_of(i)), entry.source)
            for i, entry in enumerate(pairs.entries)
        ]
    else:
        inputs = [
            Input(pairs.name(i), origin(i), functools.partial(read, range(i, i + 1)))
            for i in range(len(pairs))
        ]
    splits = [dataset.train, dataset.validation, dataset.test]
    entries = [one for split in splits if isinstance(split, FilePairs | VolumePairs) for one in split.entries]
    return inputs, [file for entry in entries for file in (entry.source, entry.target)]


def _is_volume(file: str) -> bool:
    if images.has_image_extension(file):  # Saves opening every file before the first is translated.
        return file.lower().endswith((".nii", ".nii.gz"))
    return images.file_format(file) == "nifti"
