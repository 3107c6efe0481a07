"""Paired image-to-image translation with Brownian Bridge Diffusion Models.

The public names are those in `__all__`, and `defaults`, `paper`, `load` and `override` in
`bbdm_jax.config`. They are imported on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bbdm_jax.errors import UserError

if TYPE_CHECKING:
    from bbdm_jax.translation.translator import Translator
    from bbdm_jax.workflows.train_in_python import train

__all__ = ["Translator", "UserError", "train"]
_HOMES = {"Translator": "bbdm_jax.translation.translator", "train": "bbdm_jax.workflows.train_in_python"}


def __getattr__(name: str) -> Any:
    if name == "config":
        return importlib.import_module("bbdm_jax.config")
    if name not in _HOMES:
        raise AttributeError(f"module 'bbdm_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
