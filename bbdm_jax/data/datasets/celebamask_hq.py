"""CelebAMask-HQ (Lee et al.): label maps to faces, from the folder that the archive unpacks to."""

import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from PIL import Image

from bbdm_jax.data.datasets.unpacked import Builder, find_folder, images_by_stem, read_photo
from bbdm_jax.errors import UserError

# The dataset's own class order and colours. Where masks overlap, the later class wins.
CLASSES = {
    "background": (0, 0, 0),
    "skin": (204, 0, 0),
    "nose": (76, 153, 0),
    "eye_g": (204, 204, 0),
    "l_eye": (51, 51, 255),
    "r_eye": (204, 0, 204),
    "l_brow": (0, 255, 255),
    "r_brow": (255, 204, 204),
    "l_ear": (102, 51, 0),
    "r_ear": (255, 0, 0),
    "mouth": (102, 204, 0),
    "u_lip": (255, 255, 0),
    "l_lip": (0, 0, 153),
    "hair": (0, 0, 204),
    "hat": (255, 51, 153),
    "ear_r": (0, 204, 204),
    "neck_l": (0, 51, 0),
    "neck": (255, 153, 51),
    "cloth": (0, 204, 0),
}
# CelebA's partition, by position in CelebA, with the bounds that CelebAMask-HQ's own script uses.
_FIRST_VALIDATION, _FIRST_TEST = 162_771, 182_638
_MAPPING = "CelebA-HQ-to-CelebA-mapping.txt"
_BATCH = 64  # Examples in flight at once.

Masks = dict[str, epath.Path]  # By class name.


class CelebamaskHq(Builder):
    """Faces (target) and their 19-class label maps in colour (source)."""

    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Download CelebAMask-HQ.zip from https://github.com/switchablenorms/CelebAMask-HQ, unpack it, "
        "and pass the folder as --config.data.manual_dir=DIR."
    )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        cure = self.MANUAL_DOWNLOAD_INSTRUCTIONS
        photo_folder = find_folder(dl_manager.manual_dir, ["CelebA-HQ-img"], cure)
        mask_folder = find_folder(
            photo_folder.parent, ["CelebAMask-HQ-mask-anno", "CelebAMaskHQ-mask-anno"], cure
        )
        photos, masks = images_by_stem(photo_folder), _list_masks(mask_folder)
        splits: dict[str, list[tuple[str, epath.Path, Masks]]] = {}
        for name, split in _read_partition(photo_folder.parent / _MAPPING).items():
            if name not in photos or name not in masks:
                lacking = photo_folder if name not in photos else mask_folder
                raise UserError(f"{lacking} has nothing for face {name}. Unpack CelebAMask-HQ.zip again.")
            splits.setdefault(split, []).append((name, photos.pop(name), masks[name]))
        if photos:
            raise UserError(
                f"{_MAPPING} does not list {next(iter(photos.values()))}. Unpack CelebAMask-HQ.zip again."
            )
        return {split: self._generate_examples(faces) for split, faces in splits.items()}

    def _generate_examples(
        self, faces: list[tuple[str, epath.Path, Masks]]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        with ThreadPoolExecutor() as pool:
            for start in range(0, len(faces), _BATCH):
                yield from pool.map(lambda face: _example(*face), faces[start : start + _BATCH])


def _list_masks(folder: epath.Path) -> dict[str, Masks]:
    """Masks by face, from files named like 0/00012_l_eye.png."""
    masks: dict[str, Masks] = {}
    for path in folder.glob("*/*.png"):
        number, _, part = path.stem.partition("_")
        if path.name.startswith("."):
            continue
        if not number.isdecimal() or part not in CLASSES:
            raise UserError(f"{path} is not one of CelebAMask-HQ's masks. Move it out of {folder}.")
        masks.setdefault(str(int(number)), {})[part] = path
    return masks


def _read_partition(mapping: epath.Path) -> dict[str, str]:
    """Each face's split. After a heading, the file's rows start with the face and its place in CelebA."""
    try:
        rows = [line.split() for line in mapping.read_text().splitlines()[1:] if line.strip()]
        places = {row[0]: int(row[1]) for row in rows}
    except (OSError, ValueError, IndexError):
        raise UserError(
            f"{mapping}, which gives the splits, is missing or damaged. Unpack CelebAMask-HQ.zip again."
        ) from None
    return {
        name: "train" if place < _FIRST_VALIDATION else "val" if place < _FIRST_TEST else "test"
        for name, place in places.items()
    }


def _example(name: str, photo: epath.Path, masks: Masks) -> tuple[str, dict[str, Any]]:
    face, size = read_photo(photo)
    labels = np.zeros(size[::-1], np.uint8)
    for index, part in enumerate(CLASSES):
        if part in masks:
            labels[_read_mask(masks[part], size)] = index
    label_map = Image.fromarray(labels)
    label_map.putpalette([value for colour in CLASSES.values() for value in colour])
    label_map.save(png := io.BytesIO(), "PNG")
    return name, {"name": name, "source": png.getvalue(), "target": face}


def _read_mask(path: epath.Path, size: tuple[int, int]) -> np.ndarray:
    """Masks are half the photos' size; repeating their pixels invents no label."""
    try:
        with Image.open(io.BytesIO(path.read_bytes())) as mask:
            return np.asarray(mask.convert("L").resize(size, Image.Resampling.NEAREST)) > 0
    except (OSError, SyntaxError, ValueError):
        raise UserError(f"{path} is not a readable image. Unpack CelebAMask-HQ.zip again.") from None
