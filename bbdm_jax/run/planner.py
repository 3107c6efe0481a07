"""The planner: from a fingerprint of the data and the devices to a value for every key left at `auto`.

`bbdm train` stores its plan in the run. `bbdm plan` compiles the same one.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from bbdm_jax.config.rules import rules_out_depth
from bbdm_jax.config.schema import KEYS, DataSettings, Settings
from bbdm_jax.data.survey import Survey
from bbdm_jax.errors import UserError
from bbdm_jax.methods import choice
from bbdm_jax.system import parallel

DEFAULT_BATCH, DEFAULT_DEPTH, DEFAULT_SIDE = 8, 3, 256
_MAX_NATIVE_AREA = 320 * 320  # Images of one size, up to this, train whole at that size.


def plan(settings: Settings, data: Survey, devices: int, platform: str, factor: int = 1) -> Settings:
    """The settings with nothing left open. `factor` is how much smaller the latents are than the images."""
    if settings.data.depth > 1 and not data.volumes:
        raise UserError(f"data.depth is {settings.data.depth}, but the pairs are not volumes. Leave it out.")
    settings = dataclasses.replace(settings, data=plan_patch(settings.data, data))
    whole = settings.data.fit != "crop" and not data.volumes
    chosen = {
        "data.depth": DEFAULT_DEPTH if data.volumes and not rules_out_depth(settings) else 1,
        "data.turns": "early" if settings.data.flip and not whole and not settings.vqgan.used else "never",
        "train.batch_size": batch_size(settings, devices),
    }
    chosen |= choice.defaults(settings, data.target.is_colour and whole, platform)
    settings = _filled(settings, chosen | _unet(settings, factor, data.target.channels, platform))
    choice.validate(settings)
    return settings


def batch_size(settings: Settings, devices: int) -> int:
    """The global batch: the config's if the devices divide it, or the default rounded up until they do."""
    parts = devices * settings.train.accumulate
    size = settings.train.batch_size or math.ceil(DEFAULT_BATCH / parts) * parts
    if size % parts:
        raise UserError(
            f"train.batch_size={size} cannot be split over {devices} device(s) and "
            f"train.accumulate={settings.train.accumulate} micro-batch(es). "
            f"Make it a multiple of {parts}, such as {math.ceil(size / parts) * parts}."
        )
    return size


def inference_batch(pixels: int, mesh: Mesh) -> int:
    """How many images of this many pixels keep the devices busy with inference, in modest memory."""
    budget = 2**15 if parallel.platform(mesh) == "cpu" else 2**19
    return min(max(budget // pixels, 1), 64) * mesh.size


def _filled(settings: Settings, chosen: dict[str, Any]) -> Settings:
    return settings.changed({key: value for key, value in chosen.items() if settings[key] == KEYS[key].auto})


def plan_patch(spec: DataSettings, data: Survey) -> DataSettings:
    """Whether to resize or to crop, to what size, and in which orientation."""
    sizes = data.sizes
    aligned = (sizes[:, 0] == sizes[:, 1]).all()
    typical = np.median(sizes[:, 1], axis=0).astype(int)
    modest, fit = typical.prod() <= _MAX_NATIVE_AREA, spec.fit
    if fit == "auto":
        native = modest and (sizes[:, 1] == typical).all()
        fit = "resize" if spec.size != "auto" or native or not aligned else "crop"
    if spec.size != "auto":
        height, width = spec.shape
    elif fit == "crop":
        side = min(int(np.quantile(sizes[:, 1].min(-1), 0.25)), DEFAULT_SIDE)
        height = width = max(side // 8 * 8, 8)
    elif modest:
        height, width = typical
    else:
        height, width = np.maximum(np.rint(typical * DEFAULT_SIDE / typical.max() / 8).astype(int) * 8, 8)
    size = str(height) if height == width else f"{height}x{width}"
    return dataclasses.replace(spec, fit=fit, size=size, orientation=data.orientation)


def _unet(settings: Settings, factor: int, channels: int, platform: str) -> dict[str, Any]:
    """Pixels are folded 2x2 into channels, levels go down to about 8x8, and width grows with channels."""
    side = max(settings.data.shape) / factor
    patch = settings.model.patch or (2 if factor == 1 and side >= 32 else 1)
    levels = min(max(round(math.log2(side / patch / 8)) + 1, 2), 5)
    width = max(32 if platform == "cpu" else 64, 32 * math.ceil(channels * patch**2 / 16))
    return {"model.patch": patch, "model.width": width, "model.multipliers": (1, 2, 2, 4, 4)[:levels]}
