"""Our side of the timings: the commands' own stage, pipeline and Translator, on random weights and images."""

# ruff: noqa: E402

import atexit
import contextlib
import math
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

sys.modules["torch"] = None  # tensorboardX would import the peer, and we would be charged for its memory.

import jax
import nibabel
import numpy as np
from accelerator_parts import paper, volumes
from contender import Work, Workload

from bbdm_jax import config as configs
from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.config.schema import Settings
from bbdm_jax.data import pipeline, statistics
from bbdm_jax.methods.codec import CodecWeights
from bbdm_jax.networks.params import count, initial, shapes
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel, tuning
from bbdm_jax.training import feed, latents, stages, state_files
from bbdm_jax.training.callbacks import merge
from bbdm_jax.training.stage import Stage
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.plan import weightless_run
from bbdm_jax.workflows.setup import Setup, resolve

del sys.modules["torch"]
_UNTIL_EXIT = contextlib.ExitStack()
_UNTIL_EXIT.enter_context(tuning.tuned())
atexit.register(_UNTIL_EXIT.close)
_ENDLESS = 10**7  # Steps.
_UNSYNCED_STEPS = 25
"""The default recipe's steps in one call. Training does not wait for the device between log steps."""
_LIKE_THE_PEER = {"bridge.start": "source", "model.norm": "group", "model.output": "shuffle"}
"""One U-Net, with diffusers' layers."""


class _Untrained(Run):
    def codec_weights(self) -> CodecWeights:
        return CodecWeights({}, {})


def _run(preset: str, workload: Workload) -> Run:
    changes = _LIKE_THE_PEER | {"train.batch_size": workload.batch}
    settings = Settings.of(configs.load(preset)).changed(changes | (paper.SMALL if workload.small else {}))
    return _Untrained(**vars(weightless_run(settings, (3, 3), 1, jax.default_backend())))


def _images(batch: int, side: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (batch, side, side, 3)).astype(np.float32)


def _steps_of(stage: Stage, steps: int) -> Callable[[], None]:
    mesh, settings = stage.mesh, stage.settings
    state, shardings = state_files.restore_or_start(stage.folder, stage.task, settings, mesh, stage.initial)
    frozen, per_step = parallel.place(stage.frozen, parallel.replicated(mesh)), stage.per_step()
    batches = feed.batches(stage, 0, _ENDLESS)
    _UNTIL_EXIT.callback(batches.close)

    def work() -> None:
        nonlocal state
        window = {}
        for _ in range(steps):
            state, scalars = stage.step(shardings, False)(state, frozen, next(batches), per_step)
            window = merge(window, scalars)
        jax.block_until_ready((state, window))

    return work


def _training(preset: str, workload: Workload) -> Work:
    run, batch = _run(preset, workload), workload.batch
    images = _images(2 * batch, run.settings.data.shape[0] // run.method.codec.factor)
    pairs = pipeline.Source(batch, lambda i, rng: {"source": images[i], "target": images[batch + i]})
    stage = stages.unet_stage(run, pairs, pairs)
    return _steps_of(stage, 1), {"parameters": stage.parameters}


def train(workload: Workload) -> Work:
    return _training("edges2shoes", workload)


def small_pixel(workload: Workload) -> Work:
    return _training("small_pixel", workload)


def translate(workload: Workload) -> Work:
    run, batch = _run("edges2shoes", workload), workload.batch
    codec = CodecWeights(initial(run.vqgan, 0), {})
    translator = Translator(run, initial(run.method.networks, 0), codec, consume=True)
    sources, names = _images(batch, run.settings.data.shape[0]), [ImageId(str(i)) for i in range(batch)]
    sizes = {"parameters": count(shapes(run.method.networks))}
    return lambda: translator.translate(sources, names, steps=workload.steps), sizes


def encode(workload: Workload) -> Work:
    """What the latent cache pays for a batch of pairs in one flip."""
    run, batch = _run("edges2shoes", workload), workload.batch
    encoder, images = latents.encoder(run, initial(run.vqgan, 0)), _images(batch, 256)
    parts = np.split(images, range(encoder.batch_size, batch, encoder.batch_size))
    return lambda: [encoder.encode({"source": part, "target": part}) for part in parts], {"parameters": 0}


def _default_setup(workload: Workload) -> Setup:
    changes = {"data.path": workload.data, "train.perceptual": 0} | (volumes.SMALL if workload.small else {})
    setup = resolve(Settings().changed(changes), _UNTIL_EXIT.enter_context(tempfile.TemporaryDirectory()))
    setup.run.write("statistics", statistics.of_pixels(setup.examples))
    return setup


def default_train(workload: Workload) -> Work:
    """The default recipe, with its examples read from NIfTI files as `bbdm train` reads them."""
    setup = _default_setup(workload)
    settings, pairs = setup.run.settings, pipeline.image_source(setup.examples)
    stage, examples = stages.unet_stage(setup.run, pairs, pairs), _UNSYNCED_STEPS * settings.train.batch_size
    sizes = {"examples": examples, "voxels": examples * math.prod(setup.run.method.patch)}
    return _steps_of(stage, _UNSYNCED_STEPS), sizes | {"parameters": stage.parameters}


def default_translate(workload: Workload) -> Work:
    """One sample of a volume, from an array to an array."""
    run = _default_setup(workload).run
    translator = Translator(run, initial(run.method.networks, 0), run.codec_weights()).with_full_batches()
    slices = nibabel.load(min(Path(workload.data).glob("test/source/*"))).get_fdata().T[..., None]
    sizes = {"voxels": slices.size, "parameters": count(shapes(run.method.networks))}
    return lambda: translator(slices, volume=True, names=["volume"]), sizes


def device() -> tuple[str, int | None]:
    """The accelerator's name and peak memory; on the CPU, nothing."""
    stats = jax.devices()[0].memory_stats()
    return (jax.devices()[0].device_kind, stats["peak_bytes_in_use"]) if stats else ("", None)
