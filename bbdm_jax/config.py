"""Configs: the defaults, the paper's settings, presets, and overrides."""

import difflib
import runpy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from bbdm_jax.errors import UserError
from bbdm_jax.locations import locate

# docs/configuration.md says what each key means.
_DEFAULTS: dict[str, Any] = {
    "name": "auto",
    "seed": 0,
    "precision": "auto",
    "data": {
        "path": "",
        "source": "",
        "target": "",
        "dataset": "",
        "source_feature": "source",
        "target_feature": "target",
        "manual_dir": "",
        "task": "pairs",
        "layout": "auto",
        "size": "auto",
        "fit": "auto",
        "reverse": False,
        "flip": True,
        "labels": "none",
        "holdout": 0.1,
        "crops": 16,
    },
    "bridge": {"steps": 1000, "variance": 1.0, "schedule": "cosine", "objective": "scaled"},
    "model": {
        "source": "concat",
        "rescaler_channels": 3,
        "width": 0,
        "multipliers": (),
        "blocks": 1,
        "attention": (),
        "head_channels": 32,
        "groups": 8,
        "patch": 0,
        "init": "zero",
    },
    "vqgan": {
        "enabled": False,
        "checkpoint": "",
        "finetune": False,
        "only": False,
        "width": 32,
        "multipliers": (1, 2),
        "blocks": 1,
        "attention": (),
        "groups": 8,
        "patch": 2,
        "latent_channels": 4,
        "codes": 1024,
        "before_quant_conv": False,
        "normalize": True,
        "cache": "",
        "steps": 1500,
        "learning_rate": 1.5e-3,
        "perceptual": 0.5,
        "adversarial": 0.1,
        "adversarial_start": 0.7,
    },
    "train": {
        "steps": 3000,
        "batch_size": 0,
        "accumulate": 1,
        "loss": "l2",
        "perceptual": 1.0,
        "stratified": True,
        "log_every": 50,
        "checkpoint_every": 500,
        "previews": True,
        "remat": False,
        "shard_optimizer": False,
        "max_bad_steps": 20,
    },
    "optimizer": {
        "name": "muon",
        "learning_rate": 3e-3,
        "beta1": 0.9,
        "beta2": 0.99,
        "weight_decay": 0.0,
        "warmup": 50,
        "schedule": "decay",
    },
    "plateau": {"factor": 0.5, "patience": 3000, "cooldown": 2000, "threshold": 1e-4, "floor": 5e-7},
    "ema": {"decay": 0.99, "start": 0, "interval": 1, "warmup": True},
    "sample": {"steps": 20, "eta": 1.0, "carry_above": 0.6, "grid": "quadratic", "clip": True},
    "distill": {"enabled": False, "teacher": True, "intervals": 16},
}

_PAPER: dict[str, Any] = {
    "data.size": "256",
    "data.fit": "resize",
    "bridge.schedule": "linear",
    "bridge.objective": "grad",
    "model.source": "none",
    "model.width": 128,
    "model.multipliers": (1, 4, 8),
    "model.blocks": 2,
    "model.head_channels": 64,
    "model.groups": 32,
    "model.patch": 1,
    "model.init": "original",
    "vqgan.enabled": True,
    "vqgan.checkpoint": "ldm-f4",
    "vqgan.width": 128,
    "vqgan.multipliers": (1, 2, 4),
    "vqgan.blocks": 2,
    "vqgan.groups": 32,
    "vqgan.patch": 1,
    "vqgan.latent_channels": 3,
    "vqgan.codes": 8192,
    "vqgan.normalize": False,
    "vqgan.learning_rate": 5e-5,
    "train.steps": 200_000,
    "train.batch_size": 8,
    "train.loss": "l1",
    "train.perceptual": 0.0,
    "train.stratified": False,
    "train.log_every": 100,
    "train.checkpoint_every": 5000,
    "optimizer.name": "adam",
    "optimizer.learning_rate": 1e-4,
    "optimizer.beta2": 0.999,
    "optimizer.warmup": 0,
    "optimizer.schedule": "plateau",
    "ema.decay": 0.995,
    "ema.start": 30_000,
    "ema.interval": 16,
    "ema.warmup": False,
    "sample.steps": 200,
    "sample.carry_above": 1.0,
    "sample.grid": "original",
}


def defaults() -> ConfigDict:
    """The recipe for users' own pairs. A preset starts from this or from `paper()`."""
    return ConfigDict(_DEFAULTS, type_safe=False).lock()


def paper() -> ConfigDict:
    """The paper's f4 model and training settings, without a dataset."""
    return override(defaults(), _PAPER)


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """Values by dotted key."""

    def walk(prefix: str, node: Any) -> Iterator[tuple[str, Any]]:
        for key, value in node.items():
            if isinstance(value, ConfigDict | Mapping):
                yield from walk(f"{prefix}{key}.", value)
            else:
                yield f"{prefix}{key}", value

    return dict(walk("", config))


def override(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """A copy of `config` with values set by dotted key. Text is read as the key's type."""
    known = flatten(_DEFAULTS)
    result = defaults()
    for key, value in (flatten(config) | dict(values)).items():
        if key not in known:
            same_ending = [name for name in known if name.endswith(f".{key}")]
            nearest = same_ending or difflib.get_close_matches(key, known, 1, cutoff=0)
            raise UserError(f"There is no config key {key}. Did you mean {' or '.join(nearest)}?")
        section, _, name = key.rpartition(".")
        (result[section] if section else result)[name] = _typed(key, value, known[key])
    return result


def from_dict(values: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A config from nested values. Keys that are missing take their defaults."""
    return override(defaults(), flatten(values))


def _typed(key: str, value: Any, default: Any) -> Any:
    text = str(value).strip()
    try:
        if isinstance(default, bool):
            return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
        if isinstance(default, tuple):
            return tuple(int(part) for part in text.strip("()[]").split(",") if part.strip())
        if isinstance(default, int):
            if not text.isdigit() and float(text).is_integer():
                return int(float(text))
            return int(text)
        if isinstance(default, float):
            return float(text)
    except (KeyError, ValueError):
        wanted = {
            bool: "true or false",
            tuple: "whole numbers with commas, such as 1,2,4",
            int: "a whole number",
            float: "a number",
        }[type(default)]
        raise UserError(f"Config key {key} cannot be {value!r}. Give {wanted}.") from None
    if key == "data.size" and isinstance(value, tuple | list):
        return "x".join(map(str, value))
    return "" if value is None else str(value)


def presets() -> dict[str, Path]:
    """Preset files by name. A wheel carries them inside the package; a checkout has them in configs/."""
    package = Path(__file__).parent
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.py"))}


def load(name: str | Path) -> ConfigDict:
    """The config of a preset, or of a Python file that defines `get_config()`."""
    file, known = Path(locate(name)), presets()
    if not file.is_file():
        if str(name) not in known:
            raise UserError(
                f"{name} is neither a config file nor a preset. The presets are {', '.join(known)}."
            )
        file = known[str(name)]
    if file.suffix != ".py":
        raise UserError(
            f"{file} is not a Python config file. Give a preset's name or a .py file; "
            "the original's YAML files go to `bbdm convert`."
        )
    try:
        config = from_dict(runpy.run_path(str(file))["get_config"]())
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{file} gave no config ({type(error).__name__}: {error}). "
            "It must define get_config(), which returns bbdm_jax.config.defaults() with your changes."
        ) from error
    if config.name == _DEFAULTS["name"]:
        config.name = file.stem
    return config
