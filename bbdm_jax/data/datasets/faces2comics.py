"""Alex Spirin's face2comics, either version, from the folders that its archives unpack to."""

from collections.abc import Iterator
from typing import Any

import tensorflow_datasets as tfds
from etils import epath

from bbdm_jax.data.datasets.unpacked import Builder, find_folder, images_by_stem, read_photo
from bbdm_jax.errors import UserError


class Faces2comics(Builder):
    """Faces (source) and comic drawings of them (target)."""

    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Download the faces and the comics from https://github.com/Sxela/face2comics, unpack both into "
        "one folder, and pass it as --config.data.manual_dir=DIR."
    )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        root, cure = dl_manager.manual_dir, self.MANUAL_DOWNLOAD_INSTRUCTIONS
        faces = images_by_stem(find_folder(root, ["faces", "face"], cure))
        comics = images_by_stem(find_folder(root, ["comics"], cure))
        if unpaired := sorted(faces.keys() ^ comics.keys()):
            raise UserError(
                f"{(faces | comics)[unpaired[0]]} has no partner of the same name ({len(unpaired)} in all). "
                "Unpack both archives again."
            )
        return {"train": self._generate_examples(faces, comics)}

    def _generate_examples(
        self, faces: dict[str, epath.Path], comics: dict[str, epath.Path]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        for name, face in faces.items():
            yield name, {"name": name, "source": read_photo(face)[0], "target": read_photo(comics[name])[0]}
