"""From a config to the small frozen descriptions that inner code takes."""

import dataclasses
import math
from typing import Any

from ml_collections import ConfigDict

from bbdm_jax.bridge.objectives import LOSSES, OBJECTIVES
from bbdm_jax.bridge.schedule import GRIDS, SCHEDULES, Bridge
from bbdm_jax.config import flatten
from bbdm_jax.data.spec import DataSpec
from bbdm_jax.errors import UserError
from bbdm_jax.model import SOURCE_INPUTS, Codec, Model, compute_type
from bbdm_jax.networks.unet import INITS, UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec

_CHOICES = {
    "precision": ("auto", "float32", "bfloat16"),
    "bridge.schedule": SCHEDULES,
    "bridge.objective": OBJECTIVES,
    "model.source": SOURCE_INPUTS,
    "model.init": INITS,
    "train.loss": LOSSES,
    "optimizer.name": ("adam", "muon"),
    "optimizer.schedule": ("constant", "decay", "plateau"),
    "sample.grid": GRIDS,
}
_POSITIVE = (
    "data.crops bridge.variance model.multipliers model.blocks model.head_channels model.groups "
    "model.rescaler_channels vqgan.width vqgan.multipliers vqgan.blocks vqgan.groups vqgan.patch "
    "vqgan.latent_channels vqgan.codes vqgan.steps vqgan.learning_rate train.steps train.accumulate "
    "train.log_every train.checkpoint_every train.max_bad_steps optimizer.learning_rate plateau.factor "
    "ema.interval sample.steps distill.intervals"
)
_BELOW_ONE = ("optimizer.beta1", "optimizer.beta2", "plateau.factor", "plateau.threshold", "ema.decay")
_AT_MOST_ONE = ("sample.eta", "sample.carry_above", "vqgan.adversarial_start")


def _check_number(key: str, value: Any) -> None:
    rules = {
        "finite and not negative": math.isfinite(value) and value >= 0,
        "above 0": value > 0 or key not in _POSITIVE.split(),
        "below 1": value < 1 or key not in _BELOW_ONE,
        "at most 1": value <= 1 or key not in _AT_MOST_ONE,
        "at least 2": value >= 2 or key != "bridge.steps",
        "below 2^31": value < 2**31,
    }
    for wanted, holds in rules.items():
        if not holds:
            raise UserError(f"Config key {key} is {value}. Make it {wanted}.")


def validate(config: ConfigDict) -> None:
    """Refuse values that cannot work, before anything is read or compiled."""
    for key, value in flatten(config).items():
        if key in _CHOICES and value not in _CHOICES[key]:
            raise UserError(f"Config key {key} is {value!r}. Choose one of {', '.join(_CHOICES[key])}.")
        if not isinstance(value, str):
            for number in value if isinstance(value, tuple) else (value,):
                _check_number(key, number)
    data_spec(config)
    if config.sample.steps > config.bridge.steps:
        raise UserError(
            f"sample.steps is {config.sample.steps}, above bridge.steps={config.bridge.steps}. "
            "Lower sample.steps."
        )
    if config.bridge.objective == "scaled" and config.model.source == "none":
        raise UserError(
            "bridge.objective=scaled takes the source out of the network's input, so with model.source=none "
            "the network would never see it. Set model.source=concat or bridge.objective=grad."
        )
    if not config.vqgan.multipliers:
        raise UserError("vqgan.multipliers is empty. Give one number for each level, such as 1,2,4.")
    if config.model.source == "rescaler" and config.vqgan.patch.bit_count() != 1:
        raise UserError("model.source=rescaler halves the image, so make vqgan.patch a power of two.")
    if config.vqgan.finetune and not config.vqgan.checkpoint:
        raise UserError("vqgan.finetune needs a VQGAN to start from. Set vqgan.checkpoint.")


def is_latent(config: ConfigDict) -> bool:
    return bool(config.vqgan.enabled or config.vqgan.checkpoint or config.vqgan.only)


def data_spec(config: ConfigDict) -> DataSpec:
    return DataSpec(**config.data.to_dict())


def vqgan_spec(config: ConfigDict, channels: int) -> VQGANSpec:
    """The VQGAN that the config describes. A checkpoint brings its own spec; only the factor must agree."""
    keys = ("width", "multipliers", "blocks", "attention", "latent_channels", "codes", "groups", "patch")
    shape = {key: config.vqgan[key] for key in keys}
    return VQGANSpec(channels=channels, encoder_channels=config.vqgan.latent_channels, **shape)


def choose_unet(
    config: ConfigDict, size: tuple[int, int], factor: int, channels: int, platform: str
) -> dict[str, Any]:
    """Values for the model keys left open, for targets of `size` and `channels`.

    Pixels go in 2x2 patches, levels go down to about 8x8, and the first is twice as wide as a patch.
    """
    side = max(size) / factor
    patch = config.model.patch or (2 if factor == 1 and side >= 32 else 1)
    levels = min(max(round(math.log2(side / patch / 8)) + 1, 2), 5)
    width = max(32 if platform == "cpu" else 64, 32 * math.ceil(channels * patch**2 / 16))
    return {
        "model.patch": patch,
        "model.width": config.model.width or width,
        "model.multipliers": config.model.multipliers or (1, 2, 2, 4, 4)[:levels],
    }


def model_spec(
    config: ConfigDict, source_channels: int, target_channels: int, vqgan: VQGANSpec | None
) -> Model:
    """The model of a config that `choose_unet` has completed. Every channel count is derived here."""
    codec = Codec(vqgan, config.vqgan.before_quant_conv, compute_type(config.precision))
    source = config.model.source
    context = {"none": 0, "concat": codec.latent_channels(source_channels), "rescaler": source_channels}
    keys = ("width", "multipliers", "blocks", "attention", "head_channels", "groups", "patch", "init")
    unet = UNetSpec(
        channels=codec.latent_channels(target_channels),
        context_channels=context[source],
        context_projection=config.model.rescaler_channels if source == "rescaler" else 0,
        remat=config.train.remat,
        **{key: config.model[key] for key in keys},
    )
    bridge = Bridge(**config.bridge.to_dict())
    if vqgan:  # Latents vary as much from one to the next as overall.
        bridge = dataclasses.replace(bridge, spread=1.0, detail=1.0)
    return Model(bridge, unet, codec, source, clip=config.sample.clip and vqgan is None)
