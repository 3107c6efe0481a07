"""A run's stages as the loop takes them: the VQGAN's, and the bridge's."""

import functools
import math
from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict

from bbdm_jax.data import pipeline
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.pipeline import Example, Source
from bbdm_jax.data.spec import parse_size
from bbdm_jax.interop.lpips_weights import load_lpips
from bbdm_jax.model import CodecWeights, Model, match_channels
from bbdm_jax.networks.params import Params, count, initial, shapes
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.training import previews
from bbdm_jax.training.bridge_task import Frozen, LossSpec, bridge_task, consistency_task
from bbdm_jax.training.optimizer import EmaSpec, OptimizerSpec, PlateauSpec
from bbdm_jax.training.setup import Setup
from bbdm_jax.training.stage import Stage
from bbdm_jax.training.step import StepSpec, Task
from bbdm_jax.training.vqgan_task import VQGANLossSpec, vqgan_task, with_discriminator

LATENTS_PER_CODE = 20
"""A code counts as unused once this many latents for each code have passed it by."""


def step_spec(config: ConfigDict, optimizer: OptimizerSpec | None = None) -> StepSpec:
    optimizer = optimizer or OptimizerSpec(
        **config.optimizer.to_dict(),
        steps=config.train.steps,
        plateau=PlateauSpec(**config.plateau.to_dict()),
        ema=EmaSpec(**config.ema.to_dict()),
    )
    return StepSpec(optimizer, config.seed, config.train.accumulate, config.train.shard_optimizer)


def loss_spec(config: ConfigDict, model: Model) -> LossSpec:
    """Latents are not pictures, so a latent model has no perceptual term."""
    perceptual = config.train.perceptual if model.codec.vqgan is None else 0.0
    return LossSpec(config.train.loss, perceptual, config.train.stratified)


def task_of(config: ConfigDict, model: Model) -> Task:
    if config.distill.enabled:
        return consistency_task(model, loss_spec(config, model), config.distill.intervals)
    return bridge_task(model, loss_spec(config, model))


def _stage(config: ConfigDict, profile: bool) -> Callable[..., Stage]:
    keys = ("batch_size", "log_every", "checkpoint_every", "max_bad_steps")
    return functools.partial(Stage, profile=profile, **{key: config.train[key] for key in keys})


def bridge_stage(setup: Setup, train: Source, validation: Source, profile: bool = False) -> Stage:
    run, config, model = setup.run, setup.run.config, setup.run.model
    codec = run.codec_weights()
    frozen = Frozen(
        CodecWeights(codec.vqgan if config.data.task == "inpainting" else {}, codec.statistics),
        load_lpips() if loss_spec(config, model).perceptual else {},
        run.read("initial") if config.distill.enabled and config.distill.teacher else {},
    )
    return _stage(config, profile)(
        title="Student" if config.distill.enabled else "Bridge",
        folder=run.path,
        task=task_of(config, model),
        spec=step_spec(config),
        initial=lambda: run.read("initial") if run.has("initial") else initial(model.unet, config.seed),
        frozen=frozen,
        train=train,
        validation=validation,
        preview=previews.translations(run, codec, _shown(setup)) if config.train.previews else None,
        parameters=count(shapes(model.unet)),
    )


def vqgan_stage(setup: Setup, vqgan: VQGANSpec, profile: bool = False) -> Stage:
    run, config = setup.run, setup.run.config
    settings = config.vqgan
    latents = config.train.batch_size * math.prod(parse_size(config.data.size)) / vqgan.factor**2
    loss = VQGANLossSpec(
        settings.perceptual,
        settings.adversarial,
        adversarial_start=round(settings.adversarial_start * settings.steps),
        patience=max(10, round(LATENTS_PER_CODE * vqgan.codes / latents)),
        dtype=run.model.codec.dtype,
    )
    optimizer = OptimizerSpec(
        config.optimizer.name, settings.learning_rate, 0.8, 0.95, 0.0, 20, "decay", settings.steps
    )

    def first_weights() -> Params:
        weights = setup.pretrained or (run.read("vqgan") if run.has("vqgan") else initial(vqgan, config.seed))
        return with_discriminator(vqgan, weights, config.seed + 1)

    return _stage(config, profile)(
        title="VQGAN",
        folder=run.path / "vqgan",
        task=vqgan_task(vqgan, loss, pretrained=settings.finetune),
        spec=step_spec(config, optimizer),
        initial=first_weights,
        frozen=load_lpips() if settings.perceptual else {},
        train=_both_domains(setup.examples, vqgan),
        validation=_both_domains(setup.validation, vqgan),
        preview=previews.round_trips(run, _shown(setup)) if config.train.previews else None,
        parameters=count(shapes(vqgan)),
    )


def _shown(setup: Setup) -> Examples:
    return setup.validation if len(setup.validation) else setup.examples


def _both_domains(examples: Examples, vqgan: VQGANSpec) -> Source:
    """Every source and every target as an example of its own."""
    pairs = pipeline.image_source(examples)

    def load(i: int, rng: np.random.Generator | None) -> Example:
        image = pairs.load(i // 2, rng)["target" if i % 2 else "source"]
        return {"image": match_channels(image[None], vqgan.channels)[0]}

    return Source(2 * pairs.count, load)
