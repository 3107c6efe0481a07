"""Find and read the files of a dataset that the user downloaded and unpacked."""

import io
from collections.abc import Sequence

from etils import epath
from PIL import Image

from bbdm_jax.errors import UserError

_DEPTH = 3  # Archives and download sites wrap their contents in a folder or two.


def find_folders(root: epath.Path, names: Sequence[str], instructions: str) -> list[epath.Path]:
    """The shallowest folders at or below `root` that have one of `names`."""
    if not root.is_dir():
        raise UserError(f"data.manual_dir is {root}, which is not a folder. {instructions}")
    level = [root]
    for _ in range(_DEPTH + 1):
        if found := [folder for folder in level if folder.name in names]:
            return sorted(found, key=str)
        level = [child for folder in level for child in _subfolders(folder)]
    raise UserError(f"There is no folder named {' or '.join(names)} under {root}. {instructions}")


def find_folder(root: epath.Path, names: Sequence[str], instructions: str) -> epath.Path:
    """The one folder that `find_folders` finds."""
    first, *others = find_folders(root, names, instructions)
    if others:
        raise UserError(
            f"Both {first} and {others[0]} are under data.manual_dir. Point it at one copy of the dataset."
        )
    return first


def _subfolders(folder: epath.Path) -> list[epath.Path]:
    return [
        child
        for child in folder.iterdir()
        if not _is_image(child) and not child.name.startswith((".", "__MACOSX")) and child.is_dir()
    ]


def _is_image(path: epath.Path) -> bool:
    return path.suffix.lower() in (".jpg", ".jpeg", ".png") and not path.name.startswith(".")


def images_by_stem(folder: epath.Path) -> dict[str, epath.Path]:
    images: dict[str, epath.Path] = {}
    for path in sorted(filter(_is_image, folder.iterdir()), key=str):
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
