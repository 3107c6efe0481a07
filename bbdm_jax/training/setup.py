"""From a config and a workdir to a run and its data, with every mistake named before anything compiles."""

import dataclasses
import math
from dataclasses import dataclass

import jax
from etils import epath
from ml_collections import ConfigDict

from bbdm_jax import checkpoints, parallel, specs
from bbdm_jax import config as configs
from bbdm_jax.data import identity, paths
from bbdm_jax.data.examples import Examples, survey
from bbdm_jax.data.pairs import Dataset, open_dataset
from bbdm_jax.data.spec import parse_size
from bbdm_jax.errors import UserError
from bbdm_jax.interop.vqgan import load_vqgan
from bbdm_jax.locations import locate
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.run import Run
from bbdm_jax.training.same_data import checked_sample

DEFAULT_BATCH = 8

_OPEN = {
    "data.size": "auto",
    "data.fit": "auto",
    "model.patch": 0,
    "model.width": 0,
    "model.multipliers": (),
    "train.batch_size": 0,
}
"""Values that leave a key to be chosen. A resumed run keeps what was chosen."""
_PLACES = ("data.path", "data.source", "data.target", "data.manual_dir")
_DATA = (*_PLACES, "data.dataset", "data.source_feature", "data.target_feature", "data.layout")
_CHANGEABLE = (
    *_DATA,
    *("name", "precision", "sample.", "plateau.", "optimizer.learning_rate", "vqgan.cache"),
    *("vqgan.steps", "vqgan.learning_rate", "train.steps", "train.accumulate", "train.log_every"),
    *(
        "train.checkpoint_every",
        "train.previews",
        "train.remat",
        "train.shard_optimizer",
        "train.max_bad_steps",
    ),
)
"""Keys, or beginnings of keys, that may differ when a run resumes."""
_RECIPE = (
    "seed",
    "train.",
    "optimizer.",
    "ema.",
    "data.flip",
    "data.crops",
    "data.holdout",
    "distill.intervals",
)
"""These may differ too until the U-Net's first checkpoint, as when a converted run is fine-tuned."""


@dataclass(frozen=True)
class Setup:
    """A run and its data.

    Attributes:
        pretrained: the VQGAN checkpoint's weights, if the run does not hold a VQGAN yet.
        resumed: whether the weights in the workdir are this run's.
        sample: what recognises the training pairs when it next resumes.
    """

    run: Run
    dataset: Dataset
    examples: Examples
    validation: Examples
    pretrained: Params | None = None
    resumed: bool = False
    sample: identity.Sample | None = None


def resolve(config: ConfigDict, workdir: epath.PathLike) -> Setup:
    """The run that `config` starts or resumes in `workdir`. Writes nothing there."""
    config, workdir = configs.from_dict(config), epath.Path(workdir)
    config = configs.override(config, {key: paths.absolute(config[key]) for key in _PLACES if config[key]})
    specs.validate(config)
    locate(config.vqgan.cache)  # It is not used until a VQGAN has been trained.
    stored = Run.open(workdir) if Run.exists(workdir) else None
    if stored and not stored.has_weights():
        stored = None  # A run that failed before its first checkpoint binds nothing.
    if stored:
        config = _resumed(stored, config)
    config.train.batch_size = batch_size(config, parallel.global_mesh().size)
    dataset = open_dataset(specs.data_spec(config))
    moved = [key for key in _DATA if stored and config[key] != stored.config[key]]
    sample, digest = checked_sample(stored, dataset.train, moved), identity.digest(dataset.train)
    if stored:
        run = dataclasses.replace(stored, config=config, data_identity=digest)
    else:
        data, source, target = survey(dataset, specs.data_spec(config))
        config = configs.override(config, {"data.size": data.size, "data.fit": data.fit})
        run = Run(workdir, config, source, target, data_identity=digest)

    pretrained = None
    if specs.is_latent(config) and not (stored and stored.has("vqgan")):
        channels = max(run.source.channels, run.target.channels)
        vqgan = specs.vqgan_spec(config, channels)
        if config.vqgan.checkpoint:
            vqgan, pretrained = pretrained_vqgan(config, channels)
        run = dataclasses.replace(run, vqgan=vqgan)
    factor = run.vqgan.factor if run.vqgan else 1
    size, platform = parse_size(config.data.size), jax.default_backend()
    run = run.configured(specs.choose_unet(config, size, factor, run.target.channels, platform))
    examples, validation = (
        Examples(p, run.data, run.source, run.target) for p in (dataset.train, dataset.validation)
    )
    return Setup(run, dataset, examples, validation, pretrained, stored is not None, sample)


def pretrained_vqgan(config: ConfigDict, channels: int) -> tuple[VQGANSpec, Params]:
    """The VQGAN of `vqgan.checkpoint`. If the config asks for a latent model, the factors must agree."""
    expected = specs.vqgan_spec(config, channels) if config.vqgan.enabled else None
    vqgan, weights = load_vqgan(config.vqgan.checkpoint, expected)
    if vqgan.channels < channels:
        raise UserError(
            f"{config.vqgan.checkpoint} takes {vqgan.channels} channel(s), but the images have {channels}. "
            "Clear vqgan.checkpoint to train a VQGAN on them, or use a pixel model."
        )
    return vqgan, weights


def batch_size(config: ConfigDict, devices: int) -> int:
    """The global batch: the config's if the devices divide it, or one that they do if it is left open."""
    parts = devices * config.train.accumulate
    size = config.train.batch_size or math.ceil(DEFAULT_BATCH / parts) * parts
    if size % parts:
        raise UserError(
            f"train.batch_size={size} cannot be split over {devices} device(s) and "
            f"train.accumulate={config.train.accumulate} micro-batch(es). "
            f"Make it a multiple of {parts}, such as {math.ceil(size / parts) * parts}."
        )
    return size


def _resumed(stored: Run, config: ConfigDict) -> ConfigDict:
    """The config with the stored run's choices filled in, unless it would corrupt that run."""
    before, now = configs.flatten(stored.config), configs.flatten(config)
    now |= {key: before[key] for key, left_open in _OPEN.items() if now[key] == left_open}
    if not any(now[key] for key in _DATA[:5]):
        now |= {key: before[key] for key in _DATA}
    if parse_size(now["data.size"]) == parse_size(before["data.size"]):
        now["data.size"] = before["data.size"]
    changeable: tuple[str, ...] = _CHANGEABLE
    if not checkpoints.steps(stored.path / "checkpoints") and stored.has("initial"):
        changeable += _RECIPE
    changed = [key for key in now if now[key] != before[key]]
    refused = [key for key in changed if not key.startswith(changeable)]
    if "vqgan.steps" in changed and stored.has("vqgan") and not config.vqgan.only:
        refused.append("vqgan.steps")  # The bridge belongs to the VQGAN as it is.
    if refused:
        raise UserError(
            f"{stored.path} holds a run with other settings:\n"
            + "".join(f"  {key}: {before[key]!r} there, {now[key]!r} now\n" for key in refused)
            + "Put them back to resume it, or choose another --workdir for a new run."
        )
    return configs.override(config, now)
