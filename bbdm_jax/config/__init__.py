"""Configs as users and presets see them: ConfigDicts of the keys in `schema`."""

import dataclasses
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from bbdm_jax.config.keys import flatten
from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError
from bbdm_jax.system.locations import locate

_PAPER: dict[str, Any] = {
    "data.size": "256",
    "data.fit": "resize",
    "data.spacing": "none",
    "data.calibration": 0.0,
    "data.depth": 1,
    "data.turns": "never",
    "bridge.start": "source",
    "bridge.finish": "noisy",
    "bridge.schedule": "linear",
    "bridge.objective": "grad",
    "diffusion.schedule": "linear",
    "diffusion.objective": "noise",
    "model.dims": "2",
    "model.norm": "group",
    "model.output": "shuffle",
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
    "train.shard_optimizer": True,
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
    return _config(Settings())


def paper() -> ConfigDict:
    """The paper's f4 model and training settings, without a dataset."""
    return override(defaults(), _PAPER)


def override(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """A copy of `config` with values set by dotted key. Text is read as the key's type."""
    return _config(Settings().changed(flatten(config) | dict(values)))


def presets() -> dict[str, Path]:
    """Preset files by name. A wheel carries them inside the package; a checkout has them in configs/."""
    package = Path(__file__).parents[1]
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
        config = override(runpy.run_path(str(file))["get_config"](), {})
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{file} gave no config ({type(error).__name__}: {error}). "
            "It must define get_config(), which returns bbdm_jax.config.defaults() with your changes."
        ) from error
    if config.name == Settings.name:
        config.name = file.stem
    return config


def _config(settings: Settings) -> ConfigDict:
    return ConfigDict(dataclasses.asdict(settings), type_safe=False).lock()
