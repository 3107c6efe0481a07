"""Which method a config selects, which settings it accepts, and its defaults for the keys left at `auto`."""

import importlib
from typing import Any

import jax

from bbdm_jax.config import rules
from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError
from bbdm_jax.methods.codec import Codec
from bbdm_jax.methods.method import Method
from bbdm_jax.methods.residual import ResidualBridge
from bbdm_jax.methods.student import Student
from bbdm_jax.networks.conv import BFLOAT16_WIDTH
from bbdm_jax.networks.precision import gpus_lack_bfloat16
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.system import cores

NAMES = ("bridge", "regression", "diffusion")
"""The values of the key `process`. Each names a module here that defines `METHOD`."""
_STEPS, _RESIDUAL_STEPS = 20, {"noisy": 3, "clean": 4}
_VOLUME_STEPS = 2  # More add bands across the slices, and no structure.


def method_of(
    settings: Settings, source_channels: int, target_channels: int, vqgan: VQGANSpec | None = None
) -> Method:
    """The method of valid settings that leave no key at `auto`."""
    kind: type[Method]
    if settings.process == "bridge" and settings.bridge.start == "estimate":
        kind = ResidualBridge
    elif settings.distill.enabled:
        kind = Student
    else:
        kind = importlib.import_module(f"bbdm_jax.methods.{_name(settings)}").METHOD
    codec = Codec(vqgan, settings.vqgan.before_quant_conv, dtype_of(settings, jax.default_backend()))
    return kind(settings, codec, source_channels, target_channels)


def dtype_of(settings: Settings, platform: str) -> str:
    """The type of the hidden layers' products. `auto` is bfloat16 where the devices have units for it."""
    if settings.precision != "auto":
        return settings.precision
    if platform == "cpu":  # Several hosts must run one program, and their CPUs may differ.
        has_units = settings.cpu_bfloat16 and cores.have_bfloat16() and jax.process_count() == 1
        return "bfloat16" if has_units and settings.model.width >= BFLOAT16_WIDTH else "float32"
    return "float32" if platform == "gpu" and gpus_lack_bfloat16() else "bfloat16"


def skip_of(settings: Settings, restores: bool) -> str:
    """`model.skip`, which the patch depends on. `restores` is as in `Survey`."""
    suits = restores and _may_be_residual(settings) and settings.bridge.finish != "clean"
    return settings.model.skip.replace("auto", "linear" if suits else "none")


def defaults(settings: Settings, colour_pictures: bool, has_regions: bool, platform: str) -> dict[str, Any]:
    """Values for the method's own keys. `colour_pictures` is whether the targets are whole RGB images."""
    start, finish, is_bridge = settings.bridge.start, settings.bridge.finish, settings.process == "bridge"
    if start == "auto":
        start = "estimate" if is_bridge and not _rules_out_residual(settings) else "source"
    is_residual = is_bridge and start == "estimate"
    if finish == "auto":
        finish = "clean" if is_residual and colour_pictures else "noisy"
    steps = _VOLUME_STEPS if settings.data.is_3d else _RESIDUAL_STEPS[finish]
    # Beside learnt bounds, a clean finish is slower to vary its samples' colour.
    bounds = "regions" if has_regions else "all" if finish == "noisy" else "none"
    return {
        "bridge.start": start,
        "bridge.finish": finish,
        "model.bounds": bounds if is_residual else "none",
        "sample.steps": min(steps if is_residual else _STEPS, settings.bridge.steps),
        "sample.grid": "even" if is_residual and finish == "noisy" else "quadratic",
        # On a CPU, the time that this saves is better spent on more steps.
        "train.draw_every": 2 if is_residual and finish == "noisy" and platform == "cpu" else 1,
    }


def validate(settings: Settings) -> None:
    """Refuses settings that cannot work, before anything is read or compiled."""
    rules.validate(settings)
    process, unconditioned = _name(settings), settings.model.source == "none"
    if process == "bridge" and unconditioned and settings.bridge.objective == "scaled":
        raise UserError(
            "bridge.objective=scaled takes the source out of the network's input, so with model.source=none "
            "the network would never see it. Set model.source=concat or bridge.objective=grad."
        )
    if process == "diffusion" and unconditioned:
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
    if settings.train.folds > 1 and (settings.vqgan.used or settings.distill.enabled):
        raise UserError(
            f"train.folds={settings.train.folds} goes with neither a VQGAN nor a teacher, which may have "
            "seen every fold. Leave it out, or train a model in pixels."
        )
    if settings.bridge.start == "estimate" and (obstacle := _rules_out_residual(settings)):
        raise UserError(f"bridge.start=estimate does not go with {obstacle}. Set bridge.start=source.")
    if settings.model.skip == "linear" and not _may_be_residual(settings):
        raise UserError("model.skip=linear needs the estimator of bridge.start=estimate. Leave it out.")
    if settings.bridge.finish == "clean" and (obstacle := _rules_out_clean_finish(settings)):
        raise UserError(f"bridge.finish=clean does not go with {obstacle}. Leave it out.")


def _name(settings: Settings) -> str:
    if settings.process not in NAMES:
        raise UserError(f"Config key process is {settings.process!r}. Choose one of {', '.join(NAMES)}.")
    return settings.process


def _may_be_residual(settings: Settings) -> bool:
    is_bridge = settings.process == "bridge"
    return is_bridge and settings.bridge.start != "source" and not _rules_out_residual(settings)


def _rules_out_residual(settings: Settings) -> str:
    if settings.bridge.objective != "scaled":
        return f"bridge.objective={settings.bridge.objective}"
    return rules.rules_out_pixel_input(settings)


def _rules_out_clean_finish(settings: Settings) -> str:
    """A clean finish gives each image one overall colour, on which tiles would disagree."""
    for key, needed in (("process", "bridge"), ("bridge.start", "estimate"), ("data.fit", "resize")):
        if settings[key] not in (needed, "auto"):
            return f"{key}={settings[key]}"
    return _rules_out_residual(settings)
