"""The original's YAML config: read safely, and restated in our keys."""

from dataclasses import dataclass
from typing import Any

import yaml
from etils import epath

from bbdm_jax.config import paper
from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError, log

BRIDGE = "model.BB.params"
UNET = f"{BRIDGE}.UNetParams"
RESCALER = "model.CondStageParams"

# Key: (the original's default, the value covered here, what any other value means).
_UNET_LIMITS = {
    "use_spatial_transformer": (False, False, "cross-attention"),
    "context_dim": (None, None, "cross-attention"),
    "dims": (2, 2, "a 1-D or 3-D network"),
    "num_classes": (None, None, "class conditioning"),
    "n_embed": (None, None, "a U-Net that predicts codebook indices"),
    "use_scale_shift_norm": (False, True, "a U-Net without scale-shift norm"),
    "resblock_updown": (False, True, "a U-Net that resamples outside its residual blocks"),
    "use_new_attention_order": (False, False, "the other order of attention heads"),
    "num_heads_upsample": (-1, -1, "a separate head count going up"),
}
_RESCALER_LIMITS = {
    "method": ("bilinear", "bilinear", "a rescaler that is not bilinear"),
    "multiplier": (0.5, 0.5, "a rescaler that does not halve"),
    "bias": (False, False, "a rescaler with a bias"),
}
_TASKS = {
    "custom_aligned": "pairs",
    "custom_single": "pairs",
    "custom_colorization_RGB": "colorization",
    "custom_inpainting": "inpainting",
}
# Our key: the original's. They matter only to further training, so a config may lack them.
_TRAINING = {
    "data.flip": "data.dataset_config.flip",
    "train.loss": f"{BRIDGE}.loss_type",
    "optimizer.learning_rate": "model.BB.optimizer.lr",
    "optimizer.beta1": "model.BB.optimizer.beta1",
    "optimizer.weight_decay": "model.BB.optimizer.weight_decay",
    "plateau.factor": "model.BB.lr_scheduler.factor",
    "plateau.patience": "model.BB.lr_scheduler.patience",
    "plateau.cooldown": "model.BB.lr_scheduler.cooldown",
    "plateau.threshold": "model.BB.lr_scheduler.threshold",
    "plateau.floor": "model.BB.lr_scheduler.min_lr",
    "ema.decay": "model.EMA.ema_decay",
    "ema.interval": "model.EMA.update_ema_interval",
}
_REQUIRED = object()


class _Loader(yaml.SafeLoader):
    """Reads Python tags (tuples, argparse.Namespace, torch.device) as the plain data under them."""

    def construct_plain(self, _suffix: str, node: yaml.Node) -> Any:
        if isinstance(node, yaml.MappingNode):
            return self.construct_mapping(node, deep=True)
        if isinstance(node, yaml.SequenceNode):
            return self.construct_sequence(node, deep=True)
        return node.value


_Loader.add_multi_constructor("tag:yaml.org,2002:python/", _Loader.construct_plain)


@dataclass(frozen=True)
class OriginalConfig:
    path: str
    values: dict[str, Any]

    @classmethod
    def read(cls, path: epath.PathLike) -> "OriginalConfig":
        cure = "Give the YAML file that the checkpoint was trained with."
        try:
            values = yaml.load(epath.Path(path).read_bytes(), _Loader)
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror or error}. {cure}") from None
        except (yaml.YAMLError, ValueError) as error:
            raise UserError(f"{path} is not YAML ({str(error).splitlines()[0]}). {cure}") from None
        return cls(str(path), values)

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        """The value at a dotted key."""
        node: Any = self.values
        for part in key.split("."):
            if not isinstance(node, dict) or part not in node:
                if default is _REQUIRED:
                    raise UserError(f"{self.path} has no {key}. Give the original's whole config file.")
                return default
            node = node[part]
        return node

    def number(self, key: str, default: Any = _REQUIRED) -> int:
        """The whole number at `key`."""
        value = self.get(key, default)
        if type(value) is not int:
            raise UserError(f"{self.path} has {key}: {value!r}. Make it a whole number.")
        return value

    def numbers(self, key: str) -> tuple[int, ...]:
        values = self.get(key)
        if not isinstance(values, list) or any(type(value) is not int for value in values):
            raise UserError(f"{self.path} has {key}: {values!r}. Make it a list of whole numbers.")
        return tuple(values)

    def choice(self, key: str, choices: tuple[str, ...]) -> str:
        if self.get(key) not in choices:
            raise self.not_covered(key, f"anything but {', '.join(choices)}")
        return self.get(key)

    def not_covered(self, key: str, meaning: str) -> UserError:
        return UserError(
            f"{self.path} has {key}: {self.get(key, 'unset')}, and conversion does not cover {meaning}. "
            "Keep using the original for this checkpoint, or train a new model here."
        )

    @property
    def latent(self) -> bool:
        return self.choice("model.model_type", ("BBDM", "LBBDM")) == "LBBDM"

    @property
    def uses_ema(self) -> bool:
        return bool(self.get("model.EMA.use_ema", False))


def restate(original: OriginalConfig, step: int) -> Settings:
    """Our config, except the VQGAN's shape, for a checkpoint saved at the original's `step`."""
    values = {
        "name": "converted",
        "vqgan.checkpoint": "",
        "vqgan.enabled": original.latent,
        "vqgan.before_quant_conv": original.latent and original.get("model.latent_before_quant_conv", False),
        "vqgan.normalize": original.latent and original.get("model.normalize_latent", False),
        "bridge.steps": original.number(f"{BRIDGE}.num_timesteps"),
        "bridge.variance": original.get(f"{BRIDGE}.max_var", 1.0),
        "bridge.schedule": original.choice(f"{BRIDGE}.mt_type", ("linear", "sin")),
        "bridge.objective": original.choice(f"{BRIDGE}.objective", ("grad", "noise", "ysubx")),
    }
    values |= _unet(original) | _source_input(original) | _data(original)
    return Settings.of(paper()).changed(values | _sampling(original) | _training(original, step))


def _refuse_beyond(original: OriginalConfig, section: str, limits: dict[str, Any]) -> None:
    for key, (default, covered, meaning) in limits.items():
        if original.get(f"{section}.{key}", default) != covered:
            raise original.not_covered(f"{section}.{key}", meaning)


def _unet(original: OriginalConfig) -> dict[str, Any]:
    _refuse_beyond(original, UNET, _UNET_LIMITS)
    width, multipliers = original.number(f"{UNET}.model_channels"), original.numbers(f"{UNET}.channel_mult")
    if not multipliers:
        raise original.not_covered(f"{UNET}.channel_mult", "a U-Net without levels")
    factors = original.numbers(f"{UNET}.attention_resolutions")
    attending = {2**level: width * factor for level, factor in enumerate(multipliers) if 2**level in factors}
    head_channels = original.number(f"{UNET}.num_head_channels", -1)
    if head_channels == -1:
        if set(attending.values()) - {width * multipliers[-1]}:
            raise original.not_covered(f"{UNET}.num_head_channels", "heads whose size differs by level")
        head_channels = width * multipliers[-1] // max(original.number(f"{UNET}.num_heads"), 1)
    return {
        "model.width": width,
        "model.multipliers": multipliers,
        "model.blocks": original.number(f"{UNET}.num_res_blocks"),
        "model.attention": tuple(attending),
        "model.head_channels": head_channels,
    }


def _source_input(original: OriginalConfig) -> dict[str, Any]:
    key = f"{UNET}.condition_key"
    if original.get(key, "concat") == "nocond":
        return {"model.source": "none"}
    if not original.latent:  # A pixel model takes any other value to mean the image itself.
        return {"model.source": "concat"}
    original.choice(key, ("nocond", "SpatialRescaler"))
    _refuse_beyond(original, RESCALER, _RESCALER_LIMITS)
    if original.get(f"{RESCALER}.out_channels", None) is None:
        raise original.not_covered(f"{RESCALER}.out_channels", "a rescaler without a convolution")
    return {"model.source": "rescaler", "model.rescaler_channels": original.get(f"{RESCALER}.out_channels")}


def _data(original: OriginalConfig) -> dict[str, Any]:
    kind = str(original.get("data.dataset_type", "custom_aligned"))
    if kind == "custom_colorization_LAB":
        raise original.not_covered("data.dataset_type", "images in LAB colour")
    if not original.get("data.dataset_config.to_normal", True):
        raise original.not_covered("data.dataset_config.to_normal", "images scaled to [0, 1]")
    if kind not in _TASKS:
        log.warning("The dataset type %s is not the original's own. Assuming 8-bit images in [-1, 1].", kind)
    return {
        "data.task": _TASKS.get(kind, "pairs"),
        "data.size": original.get("data.dataset_config.image_size"),
    }


def _sampling(original: OriginalConfig) -> dict[str, Any]:
    skips = original.get(f"{BRIDGE}.skip_sample", True)
    eta, clip = original.get(f"{BRIDGE}.eta", 1.0), original.get("testing.clip_denoised", not original.latent)
    if skips and original.get(f"{BRIDGE}.sample_type", "linear") != "linear":
        log.warning("sample_type is not linear. The run samples on the original's linear grid instead.")
    if eta != 1:
        log.warning("eta is %s. Below 1 the original loses variance; this run does not, so they differ.", eta)
    if clip and original.latent:
        log.warning("clip_denoised is set, but latents have no fixed range. The run does not clip them.")
    steps = original.number(f"{BRIDGE}.sample_step" if skips else f"{BRIDGE}.num_timesteps")
    return {"sample.steps": steps, "sample.eta": eta, "sample.clip": clip}


def _training(original: OriginalConfig, step: int) -> dict[str, Any]:
    """We count updates. The original counts micro-batches, except for its EMA interval and plateau."""
    values = {ours: original.get(theirs, None) for ours, theirs in _TRAINING.items()}
    if (optimizer := original.get("model.BB.optimizer.optimizer", "Adam")) != "Adam":
        log.warning("The checkpoint was trained with %s. Further training uses Adam.", optimizer)
    if original.get(f"{UNET}.dropout", 0):
        log.warning("The checkpoint was trained with dropout. Further training uses none.")
    accumulate = max(original.number("training.accumulate_grad_batches", 1), 1)
    values |= {
        "train.steps": max(original.number("training.n_steps", 200_000) // accumulate, 1),
        "train.batch_size": original.number("data.train.batch_size", 8) * accumulate,
        "train.accumulate": accumulate,
        "ema.start": max(original.number("model.EMA.start_ema_step", 0) - step, 0) // accumulate,
    }
    if not original.uses_ema:
        values |= {"ema.decay": 0.0, "ema.interval": 1}
    return {key: value for key, value in values.items() if value is not None}
