"""What the TFDS builders share: finding and reading unpacked files, and describing their records."""

import io
from collections.abc import Sequence

import tensorflow_datasets as tfds
from etils import epath
from PIL import Image

from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.system import paths

_DEPTH = 3  # Archives and download sites wrap their contents in a folder or two.


def find_folders(root: epath.Path, names: Sequence[str], instructions: str) -> list[epath.Path]:
    """The shallowest folders at or below `root` that have one of `names`."""
    if not root.is_dir():
        raise UserError(f"data.manual_dir is {root}, which is not a folder. {instructions}")
    level = [root]
    for _ in range(_DEPTH + 1):
        if found := [folder for folder in level if folder.name in names]:
            return sorted(found, key=str)
        level = [folder / name for folder in level for name in paths.subfolders(str(folder))]
    raise UserError(f"There is no folder named {' or '.join(names)} under {root}. {instructions}")


def find_folder(root: epath.Path, names: Sequence[str], instructions: str) -> epath.Path:
    """The one folder that `find_folders` finds."""
    first, *others = find_folders(root, names, instructions)
    if others:
        raise UserError(
            f"Both {first} and {others[0]} are under data.manual_dir. Point it at one copy of the dataset."
        )
    return first


def images_by_stem(folder: epath.Path) -> dict[str, epath.Path]:
    images: dict[str, epath.Path] = {}
    for path in sorted((path for path in folder.iterdir() if known.is_photo(path.name)), key=str):
        if images.setdefault(path.stem, path) is not path:
            raise UserError(f"{images[path.stem]} and {path} have the same name. Remove one of them.")
    if not images:
        raise UserError(f"{folder} holds no images. Unpack the dataset again.")
    return images


def read_photo(path: epath.Path) -> tuple[bytes, tuple[int, int]]:
    """A file's bytes, and its (width, height), once it is known to decode."""
    try:
        data = path.read_bytes()
        with Image.open(io.BytesIO(data)) as image:
            size = image.size
            image.draft(None, (1, 1))  # A JPEG decodes much faster at reduced size.
            image.load()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise UserError(f"{path} is not a readable image. Unpack the dataset again.") from None
    return data, size


class Builder(tfds.core.GeneratorBasedBuilder):
    """A TFDS builder whose records hold a name and the `IMAGES`. Its docstring describes the dataset."""

    VERSION = tfds.core.Version("1.0.0")
    IMAGES: tuple[str, ...] = ("source", "target")

    def _info(self) -> tfds.core.DatasetInfo:
        features = {"name": tfds.features.Text()} | {key: tfds.features.Image() for key in self.IMAGES}
        return tfds.core.DatasetInfo(
            builder=self, description=self.__doc__, features=tfds.features.FeaturesDict(features)
        )
