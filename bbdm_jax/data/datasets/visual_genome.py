"""The photos of Visual Genome (Krishna et al.), for tasks that derive their source from the target."""

from collections.abc import Iterator
from typing import Any

import tensorflow_datasets as tfds
from etils import epath

from bbdm_jax.data.datasets.unpacked import Builder, find_folders, images_by_stem, read_photo
from bbdm_jax.errors import UserError, log

_PARTS = ("VG_100K", "VG_100K_2")


class VisualGenome(Builder):
    """Everyday photos, without their annotations."""

    IMAGES = ("target",)
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Download Visual Genome's images.zip and images2.zip, unpack both into one folder, and pass it as "
        "--config.data.manual_dir=DIR. To use other photos instead, pass --data=DIR."
    )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        folders = find_folders(dl_manager.manual_dir, _PARTS, self.MANUAL_DOWNLOAD_INSTRUCTIONS)
        if len(folders) < len(_PARTS):
            log.warning("Found %s alone: Visual Genome has both %s and %s.", folders[0], *_PARTS)
        return {"train": self._generate_examples(folders)}

    def _generate_examples(self, folders: list[epath.Path]) -> Iterator[tuple[str, dict[str, Any]]]:
        # A few unreadable files should not cost the user a build of 100,000 photos.
        seen, unreadable = set(), []
        for folder in folders:
            for name, path in images_by_stem(folder).items():
                try:
                    photo, _ = read_photo(path)
                except UserError:
                    unreadable.append(str(path))
                    continue
                if name in seen:
                    raise UserError(f"Photo {name} is in two folders, the second {folder}. Keep one copy.")
                seen.add(name)
                yield name, {"name": name, "target": photo}
        if not seen:
            raise UserError(f"No photo in {folders[0]} is readable. Unpack the archives again.")
        if unreadable:
            log.warning("Left out %d unreadable photos: %s", len(unreadable), ", ".join(unreadable))
