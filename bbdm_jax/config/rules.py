"""Which settings can work together, and what is chosen for the keys that are left open."""

import math
import re

from bbdm_jax.config.schema import KEYS, DataSettings, Settings
from bbdm_jax.errors import UserError

DEFAULT_BATCH = 8
DEFAULT_DEPTH = 3
_CALLS_BY_FINISH = {"noisy": 3, "clean": 4}


def validate(settings: Settings) -> None:
    """Refuse values that cannot work, before anything is read or compiled."""
    for name, declaration in KEYS.items():
        declaration.check(name, settings[name])
    _validate_data(settings.data)
    if settings.sample.steps > settings.bridge.steps:
        raise UserError(
            f"sample.steps is {settings.sample.steps}, above bridge.steps={settings.bridge.steps}. "
            "Lower sample.steps."
        )
    _validate_process(settings)
    _validate_recipe(settings)
    if not settings.vqgan.multipliers:
        raise UserError("vqgan.multipliers is empty. Give one number for each level, such as 1,2,4.")
    if settings.model.source == "rescaler" and settings.vqgan.patch.bit_count() != 1:
        raise UserError("model.source=rescaler halves the image, so make vqgan.patch a power of two.")
    if settings.vqgan.finetune and not settings.vqgan.checkpoint:
        raise UserError("vqgan.finetune needs a VQGAN to start from. Set vqgan.checkpoint.")


def _validate_data(data: DataSettings) -> None:
    if data.size != "auto":
        _ = data.shape  # It refuses what is no size.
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


def _validate_process(settings: Settings) -> None:
    process, blind = settings.process, settings.model.source == "none"
    if process == "bridge" and blind and settings.bridge.objective == "scaled":
        raise UserError(
            "bridge.objective=scaled takes the source out of the network's input, so with model.source=none "
            "the network would never see it. Set model.source=concat or bridge.objective=grad."
        )
    if process == "diffusion" and blind:
        raise UserError(
            "process=diffusion starts from noise, so with model.source=none its outputs would have nothing "
            "to do with the source. Add --config.model.source=concat."
        )
    if settings.diffusion.objective == "noise" and settings.diffusion.schedule == "cosine":
        raise UserError(
            "diffusion.schedule=cosine ends in pure noise, where diffusion.objective=noise says nothing of "
            "the target. Set diffusion.schedule=linear or diffusion.objective=velocity."
        )
    if settings.distill.enabled and process != "bridge":
        raise UserError(
            f"Only a bridge can be distilled, and this is process={process}. Give a bridge's run."
        )


def _validate_recipe(settings: Settings) -> None:
    if settings.bridge.start == "estimate" and (obstacle := _against_estimate(settings)):
        raise UserError(f"bridge.start=estimate does not go with {obstacle}. Set bridge.start=source.")
    if settings.bridge.finish == "clean" and (obstacle := _against_cleaning(settings)):
        raise UserError(f"bridge.finish=clean does not go with {obstacle}. Leave it out.")
    if settings.data.turns == "early" and settings.vqgan.used:
        raise UserError("data.turns=early does not go with a VQGAN, whose latents are cached. Leave it out.")
    if settings.data.depth > 1 and (obstacle := _against_depth(settings)):
        raise UserError(f"data.depth={settings.data.depth} does not go with {obstacle}. Set data.depth=1.")


def _against_concatenated_pixels(settings: Settings) -> str:
    if settings.vqgan.used:
        return "a VQGAN"
    return "" if settings.model.source == "concat" else f"model.source={settings.model.source}"


def _against_estimate(settings: Settings) -> str:
    if settings.bridge.objective != "scaled":
        return f"bridge.objective={settings.bridge.objective}"
    return _against_concatenated_pixels(settings)


def _against_cleaning(settings: Settings) -> str:
    """It gives each picture one colour, on which tiles would disagree."""
    for key, needed in (("process", "bridge"), ("bridge.start", "estimate"), ("data.fit", "resize")):
        if settings[key] not in (needed, "auto"):
            return f"{key}={settings[key]}"
    return _against_estimate(settings)


def _against_depth(settings: Settings) -> str:
    if settings.data.task != "pairs":
        return f"data.task={settings.data.task}"
    return _against_concatenated_pixels(settings)


def choose_recipe(settings: Settings, volumes: bool, colour: bool) -> Settings:
    """With the open keys chosen that depend on the kind of data and of process.

    `colour` is whether the targets are 8-bit colour pictures.
    """
    data, start, is_bridge = settings.data, settings.bridge.start, settings.process == "bridge"
    if start == "auto":
        start = "estimate" if is_bridge and not _against_estimate(settings) else "source"
    if data.depth > 1 and not volumes:
        raise UserError(f"data.depth is {data.depth}, but the pairs are not volumes. Leave it out.")
    estimates, whole = is_bridge and start == "estimate", data.fit != "crop" and not volumes
    if (finish := settings.bridge.finish) == "auto":
        finish = "clean" if estimates and colour and whole else "noisy"
    chosen = {
        "bridge.start": start,
        "bridge.finish": finish,
        "data.depth": DEFAULT_DEPTH if volumes and not _against_depth(settings) else 1,
        "data.turns": "early" if data.flip and not whole and not settings.vqgan.used else "never",
        "sample.steps": min(_CALLS_BY_FINISH[finish] if estimates else 20, settings.bridge.steps),
    }
    settings = settings.changed({key: chosen[key] for key in chosen if settings[key] == KEYS[key].auto})
    _validate_recipe(settings)
    return settings


def unused_keys(settings: Settings) -> list[str]:
    """Those that are set, but mean nothing to a bridge from an estimate."""
    keys = ["train.loss", "sample.carry_above"] + ["train.perceptual"] * (settings.bridge.finish == "noisy")
    return [key for key in keys if settings[key] and settings[key] != KEYS[key].default]


def choose_unet(settings: Settings, factor: int, channels: int, platform: str) -> Settings:
    """With the U-Net's open keys chosen, for targets of `channels` and latents that are `factor` smaller.

    Pixels go in 2x2 patches, levels go down to about 8x8, and the first is twice as wide as a patch.
    """
    side, given = max(settings.data.shape) / factor, settings.model
    patch = given.patch or (2 if factor == 1 and side >= 32 else 1)
    levels = min(max(round(math.log2(side / patch / 8)) + 1, 2), 5)
    width = given.width or max(32 if platform == "cpu" else 64, 32 * math.ceil(channels * patch**2 / 16))
    multipliers = given.multipliers or (1, 2, 2, 4, 4)[:levels]
    shape = {"model.patch": patch, "model.width": width, "model.multipliers": multipliers}
    return settings.changed(shape | {"train.draw_every": _draw_every(settings, platform)})


def _draw_every(settings: Settings, platform: str) -> int:
    """On a CPU, the time that the drawer saves is better spent on more steps."""
    recipe = settings.process, settings.bridge.start, settings.bridge.finish
    return settings.train.draw_every or (
        2 if (platform, *recipe) == ("cpu", "bridge", "estimate", "noisy") else 1
    )


def batch_size(settings: Settings, devices: int) -> int:
    """The global batch: the config's if the devices divide it, or one that they do if it is left open."""
    parts = devices * settings.train.accumulate
    size = settings.train.batch_size or math.ceil(DEFAULT_BATCH / parts) * parts
    if size % parts:
        raise UserError(
            f"train.batch_size={size} cannot be split over {devices} device(s) and "
            f"train.accumulate={settings.train.accumulate} micro-batch(es). "
            f"Make it a multiple of {parts}, such as {math.ceil(size / parts) * parts}."
        )
    return size
