"""The folder for what can be made again: downloads, datasets, latents and compiled programs."""

import os
from pathlib import Path

from bbdm_jax.errors import UserError
from bbdm_jax.locations import locate


def cache_dir() -> Path:
    """$BBDM_CACHE, or else bbdm-jax in the user's cache folder."""
    if chosen := os.environ.get("BBDM_CACHE"):
        if "://" in chosen:
            raise UserError(f"$BBDM_CACHE is {chosen}. Set it to a folder on a disk.")
        return Path(locate(chosen))
    return Path(locate(os.environ.get("XDG_CACHE_HOME", "")) or Path.home() / ".cache") / "bbdm-jax"
