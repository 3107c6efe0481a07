"""Our side of speed.py: the product's own training step and Translator, on random weights."""

# ruff: noqa: E402

import sys
import time
from collections.abc import Callable
from typing import Any

from bbdm_jax.system import allocator

allocator.reuse_large_blocks()  # As the command line does.
sys.modules["torch"] = None  # tensorboardX would import the peer, and we would be charged for its memory.

import jax
import numpy as np
from etils import epath

from bbdm_jax import config as configs
from bbdm_jax.config.rules import choose_recipe, choose_unet
from bbdm_jax.config.schema import Settings
from bbdm_jax.data.domain import Domain
from bbdm_jax.model import CodecWeights, vqgan_of
from bbdm_jax.networks.lpips_weights import load_lpips
from bbdm_jax.networks.params import count, initial, shapes
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import (
    cores,
    parallel,
)
from bbdm_jax.training import latents, state_files
from bbdm_jax.training.optimizer import share_of_a_step
from bbdm_jax.training.step import make_step
from bbdm_jax.training.unet_task import (
    Frozen,
    unet_task,
)
from bbdm_jax.translation.translator import Translator

del sys.modules["torch"]

Work = tuple[Callable[[], Any], int]
"""What to time, and the parameters of its U-Net. What it returns, if a dictionary, times its parts."""


def _run(preset: str, precision: str) -> Run:
    settings = Settings.of(configs.load(preset)).changed({"precision": precision})
    settings = choose_recipe(settings.changed({"bridge.start": "source"}), volumes=False, colour=True)
    vqgan = vqgan_of(settings, 3) if settings.vqgan.used else None
    settings = choose_unet(settings, vqgan.factor if vqgan else 1, 3, jax.default_backend())
    return Run(epath.Path("unused"), settings, Domain.eight_bit(), Domain.eight_bit(), vqgan)


def _images(batch: int, side: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (batch, side, side, 3)).astype(np.float32)


def _training(preset: str, precision: str, batch: int) -> Work:
    cores.make_spare_devices()  # As `bbdm train` does.
    run = _run(preset, precision)
    model, parameters = run.model, count(shapes(run.model.unet))
    mesh = parallel.training_mesh(parameters, batch)
    task, spec = unet_task(run.settings, model), run.settings
    state, shardings = state_files.restore_or_start(
        run.path, task, spec, mesh, lambda: initial(model.unet, 0)
    )
    lpips = load_lpips() if model.process.perceptual else {}
    frozen = parallel.place(Frozen(CodecWeights({}, {}), lpips, {}), parallel.replicated(mesh))
    step, pairs = make_step(task, spec, mesh, shardings), _images(2 * batch, 64)
    per_step = parallel.place(share_of_a_step(spec), parallel.replicated(mesh))

    def work() -> None:
        nonlocal state
        rows = parallel.place_rows({"source": pairs[:batch], "target": pairs[batch:]}, mesh)
        state, _ = jax.block_until_ready(step(state, frozen, rows, per_step))

    return work, parameters


def train(precision: str, batch: int, steps: int) -> Work:
    return _training("edges2shoes", precision, batch)


def small_pixel(precision: str, batch: int, steps: int) -> Work:
    return _training("small_pixel", precision, batch)


def translate(precision: str, batch: int, steps: int) -> Work:
    run = _run("edges2shoes", precision)
    codec = CodecWeights(initial(run.vqgan, 0), {})
    translator = Translator(
        run, initial(run.model.unet, 0), codec, consume=True
    )  # As `Translator.load` does.
    sources, names = _images(batch, 256), [str(i) for i in range(batch)]
    return lambda: translator.translate(sources, names, steps=steps), count(shapes(run.model.unet))


def encode(precision: str, batch: int, steps: int) -> Work:
    """What the latent cache pays for one pair in one flip."""
    run = _run("edges2shoes", precision)
    encoder = latents.encoder(run, initial(run.vqgan, 0))
    images = _images(encoder.batch_size, 256)

    def work() -> dict[str, float]:
        start = time.perf_counter()
        encoder.encode({"source": images, "target": images})
        return {"pair": (time.perf_counter() - start) / len(images)}

    return work, 0


def matmul(precision: str, batch: int, steps: int) -> Work:
    side = 3072 if jax.default_backend() == "cpu" else 8192
    a = jax.device_put(np.random.default_rng(0).normal(size=(side, side)).astype(precision))
    product = jax.jit(lambda a: jax.numpy.dot(a, a, preferred_element_type=np.float32))

    def work() -> dict[str, float]:
        start = time.perf_counter()
        product(a).block_until_ready()
        return {"gflop": (time.perf_counter() - start) / (2 * side**3 / 1e9)}

    return work, 0


def device() -> tuple[str, int | None]:
    """The accelerator's name and peak memory; on the CPU, nothing."""
    stats = jax.devices()[0].memory_stats()
    return (jax.devices()[0].device_kind, stats["peak_bytes_in_use"]) if stats else ("", None)
