"""Which settings can work together, whatever the method."""

import re

from bbdm_jax.config.schema import KEYS, DataSettings, Settings
from bbdm_jax.errors import UserError


def validate(settings: Settings) -> None:
    for name, declaration in KEYS.items():
        declaration.check(name, settings[name])
    _validate_data(settings.data)
    if settings.sample.steps > settings.bridge.steps:
        raise UserError(
            f"sample.steps is {settings.sample.steps}, above bridge.steps={settings.bridge.steps}. "
            "Lower sample.steps."
        )
    if settings.data.turns == "early" and settings.vqgan.used:
        raise UserError("data.turns=early does not go with a VQGAN, whose latents are cached. Leave it out.")
    if settings.data.depth > 1 and (obstacle := rules_out_depth(settings)):
        raise UserError(f"data.depth={settings.data.depth} does not go with {obstacle}. Set data.depth=1.")
    if not settings.vqgan.multipliers:
        raise UserError("vqgan.multipliers is empty. Give one number for each level, such as 1,2,4.")
    if settings.model.source == "rescaler" and settings.vqgan.patch.bit_count() != 1:
        raise UserError("model.source=rescaler halves the image, so make vqgan.patch a power of two.")
    if settings.vqgan.finetune and not settings.vqgan.checkpoint:
        raise UserError("vqgan.finetune needs a VQGAN to start from. Set vqgan.checkpoint.")


def _validate_data(data: DataSettings) -> None:
    if data.size != "auto":
        _ = data.shape  # Raises if `data.size` is malformed.
    data.fixed_range("source")
    data.fixed_range("target")
    axes, directions = data.axes.upper(), data.orientation.translate(str.maketrans("LPI", "RAS"))
    if axes and not (set("YX") <= set(axes) <= set("TZCSYX") and len(set(axes)) == len(axes)):
        raise UserError(
            f"data.axes is {data.axes!r}. Give Y and X, and any of T, Z and C, in the files' order: ZYX."
        )
    if data.orientation not in ("auto", "stored") and sorted(directions) != sorted("RAS"):
        raise UserError(
            f"data.orientation is {data.orientation!r}. Give auto, stored, or where slices, rows and "
            "columns run to: one each of R or L, A or P, and S or I, as in SPL."
        )
    if not re.fullmatch(r"auto|none|[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", data.nodata):
        raise UserError(f"data.nodata is {data.nodata!r}. Give auto, none, or a number such as -9999.")


def rules_out_pixel_input(settings: Settings) -> str:
    """The setting, if any, that stops the network from seeing the source's pixels."""
    if settings.vqgan.used:
        return "a VQGAN"
    return "" if settings.model.source == "concat" else f"model.source={settings.model.source}"


def rules_out_depth(settings: Settings) -> str:
    """The setting, if any, that stops the network from seeing neighbouring slices."""
    if settings.data.task != "pairs":
        return f"data.task={settings.data.task}"
    return rules_out_pixel_input(settings)
