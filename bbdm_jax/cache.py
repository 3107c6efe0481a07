"""The folder for what can be made again: downloads, datasets, latents and compiled programs."""

import os
from pathlib import Path


def cache_dir() -> Path:
    """$BBDM_CACHE, or else bbdm-jax in the user's cache folder."""
    if chosen := os.environ.get("BBDM_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bbdm-jax"
