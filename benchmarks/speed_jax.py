"""Our side of speed.py: the commands' own stage, pipeline and Translator, on random weights and images."""

# ruff: noqa: E402

import atexit
import contextlib
import sys
from collections.abc import Callable
from typing import Any

sys.modules["torch"] = None  # tensorboardX would import the peer, and we would be charged for its memory.

import jax
import numpy as np
from etils import epath

from bbdm_jax import config as configs
from bbdm_jax.config.rules import choose_recipe, choose_unet
from bbdm_jax.config.schema import Settings
from bbdm_jax.data import pipeline
from bbdm_jax.data.domain import Domain
from bbdm_jax.model import CodecWeights, vqgan_of
from bbdm_jax.networks.params import count, initial, shapes
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel, tuning
from bbdm_jax.training import latents, stages, state_files
from bbdm_jax.training.keeper import merge
from bbdm_jax.translation.translator import Translator

del sys.modules["torch"]
_UNTIL_EXIT = contextlib.ExitStack()
_UNTIL_EXIT.enter_context(tuning.tuned())
atexit.register(_UNTIL_EXIT.close)

Work = tuple[Callable[[], Any], int]
"""What to time, and the parameters of its U-Net."""


class _Untrained(Run):
    def codec_weights(self) -> CodecWeights:
        return CodecWeights({}, {})


def _run(preset: str, batch: int) -> Run:
    """With one U-Net, as the peer has."""
    settings = Settings.of(configs.load(preset)).changed(
        {"bridge.start": "source", "train.batch_size": batch}
    )
    settings = choose_recipe(settings, volumes=False, colour=True)
    vqgan = vqgan_of(settings, 3) if settings.vqgan.used else None
    settings = choose_unet(settings, vqgan.factor if vqgan else 1, 3, jax.default_backend())
    return _Untrained(epath.Path("unused"), settings, Domain.eight_bit(), Domain.eight_bit(), vqgan)


def _images(batch: int, side: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (batch, side, side, 3)).astype(np.float32)


def _training(preset: str, batch: int) -> Work:
    images = _images(2 * batch, 64)
    pairs = pipeline.Source(batch, lambda i, rng: {"source": images[i], "target": images[batch + i]})
    stage = stages.unet_stage(_run(preset, batch), pairs, pairs)
    mesh, settings = stage.mesh, stage.settings
    state, shardings = state_files.restore_or_start(stage.folder, stage.task, settings, mesh, stage.initial)
    frozen, per_step = parallel.place(stage.frozen, parallel.replicated(mesh)), stage.per_step()
    batches = pipeline.training_batches(pairs, batch, settings.seed, 0, settings.train.steps)
    _UNTIL_EXIT.callback(batches.close)

    def work() -> None:
        nonlocal state
        rows = parallel.place_rows(next(batches), mesh)
        state, scalars = stage.step(shardings, False)(state, frozen, rows, per_step)
        jax.block_until_ready((state, merge({}, scalars)))

    return work, stage.parameters


def train(way: str, batch: int, steps: int) -> Work:
    return _training("edges2shoes", batch)


def small_pixel(way: str, batch: int, steps: int) -> Work:
    return _training("small_pixel", batch)


def translate(way: str, batch: int, steps: int) -> Work:
    run = _run("edges2shoes", batch)
    codec = CodecWeights(initial(run.vqgan, 0), {})
    translator = Translator(run, initial(run.model.unet, 0), codec, consume=True)  # As `Translator.load`.
    sources, names = _images(batch, 256), [str(i) for i in range(batch)]
    return lambda: translator.translate(sources, names, steps=steps), count(shapes(run.model.unet))


def encode(way: str, batch: int, steps: int) -> Work:
    """What the latent cache pays for `batch` pairs in one flip."""
    run = _run("edges2shoes", batch)
    encoder, images = latents.encoder(run, initial(run.vqgan, 0)), _images(batch, 256)
    parts = np.split(images, range(encoder.batch_size, batch, encoder.batch_size))
    return lambda: [encoder.encode({"source": part, "target": part}) for part in parts], 0


def device() -> tuple[str, int | None]:
    """The accelerator's name and peak memory; on the CPU, nothing."""
    stats = jax.devices()[0].memory_stats()
    return (jax.devices()[0].device_kind, stats["peak_bytes_in_use"]) if stats else ("", None)
