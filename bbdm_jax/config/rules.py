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
    _validate_dims(settings)
    if not settings.vqgan.multipliers:
        raise UserError("vqgan.multipliers is empty. Give one number for each level, such as 1,2,4.")
    if settings.model.source == "rescaler" and settings.vqgan.patch.bit_count() != 1:
        raise UserError("model.source=rescaler halves the image, so make vqgan.patch a power of two.")
    if settings.vqgan.finetune and not settings.vqgan.checkpoint:
        raise UserError("vqgan.finetune needs a VQGAN to start from. Set vqgan.checkpoint.")


def _validate_dims(settings: Settings) -> None:
    model, patch = settings.model, settings.data.patch
    asking = [f"model.{name}" for name in ("slice_kernels", "slice_strides") if getattr(model, name)]
    asking += [f"data.patch={patch}"] * (patch != "auto" and settings.data.is_3d)
    if model.dims == "2" and asking:
        raise UserError(f"{asking[0]} is for 3-D networks, and model.dims is 2. Leave one of them out.")
    asking += ["model.dims=3"] * (model.dims == "3")
    if asking and (obstacle := rules_out_depth(settings)):
        raise UserError(f"{asking[0]} asks for 3-D networks, which do not go with {obstacle}. Leave it out.")
    levels = len(model.multipliers or model.slice_kernels or model.slice_strides)
    for name, values in (("kernels", model.slice_kernels), ("strides", model.slice_strides)):
        if values and len(values) != levels:
            raise UserError(f"Give model.slice_{name} one number for each of the {levels} levels.")
    if not set(model.slice_kernels) <= {1, 3}:
        raise UserError(f"model.slice_kernels is {model.slice_kernels}. Give each level 1 or 3.")
    if not set(model.slice_strides) <= {1, 2} or model.slice_strides[:1] == (2,):
        raise UserError(
            f"model.slice_strides is {model.slice_strides}. Give the first level 1, and others 1 or 2."
        )


def _validate_data(data: DataSettings) -> None:
    if data.size != "auto":
        _ = data.shape  # Raises if `data.size` is malformed.
    if data.patch != "auto" and (in_plane := data.patch_shape[-2:]):
        if data.size == "auto" and data.fit == "resize":
            raise UserError(
                "data.patch never resizes, so it does not go with data.fit=resize. Leave one out."
            )
        if data.size != "auto" and data.shape != in_plane:
            raise UserError(
                f"data.patch={data.patch} and data.size={data.size} disagree. Leave data.size out."
            )
    if data.millimetres and not data.may_crop:
        raise UserError(
            f"data.spacing={data.spacing} does not go with resizing. Give data.patch in place of data.size."
        )
    _ = data.upscale_numbers
    data.fixed_range("source")
    data.fixed_range("target")
    axes = data.axes.upper()
    if axes and not (set("YX") <= set(axes) <= set("TZCSYX") and len(set(axes)) == len(axes)):
        raise UserError(
            f"data.axes is {data.axes!r}. Give Y and X, and any of T, Z and C, in the files' order: ZYX."
        )
    if data.orientation not in ("auto", "stored") and not is_orientation(data.orientation):
        raise UserError(
            f"data.orientation is {data.orientation!r}. Give auto, stored, or where slices, rows and "
            "columns run to: one each of R or L, A or P, and S or I, as in SPL."
        )
    if not re.fullmatch(r"auto|none|[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", data.nodata):
        raise UserError(f"data.nodata is {data.nodata!r}. Give auto, none, or a number such as -9999.")


def anatomical_axes(code: str) -> str:
    """R, A or S for each letter of an orientation, whichever way that axis runs."""
    return code.translate(str.maketrans("LPI", "RAS"))


def is_orientation(code: str) -> bool:
    return sorted(anatomical_axes(code)) == sorted("RAS")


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
