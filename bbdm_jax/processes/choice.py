"""The processes that the key `process` can name. Each is the `PROCESS` of the module of that name."""

import importlib
from typing import Any

from bbdm_jax.errors import UserError
from bbdm_jax.processes.cascade import CascadeProcess
from bbdm_jax.processes.process import Process
from bbdm_jax.processes.student import StudentProcess

NAMES = ("bridge", "regression", "diffusion")


def process_of(settings: Any, latent: bool) -> Process:
    if settings.process not in NAMES:
        raise UserError(f"Config key process is {settings.process!r}. Choose one of {', '.join(NAMES)}.")
    if settings.process == "bridge" and settings.bridge.start == "estimate":
        return CascadeProcess(settings, latent)
    if settings.distill.enabled:
        return StudentProcess(settings, latent)
    return importlib.import_module(f"bbdm_jax.processes.{settings.process}").PROCESS(settings, latent)
