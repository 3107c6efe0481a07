"""Encodes a run's pairs with its frozen VQGAN, into the latent cache."""

import math
from collections.abc import Callable

import jax
import numpy as np
from etils import epath

from bbdm_jax.compat import hashes
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.latent_cache import Encoder, LatentCache
from bbdm_jax.data.pipeline import Source
from bbdm_jax.networks.params import Params, digest
from bbdm_jax.run.planner import inference_batch
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.system.locations import cache_dir, locate


def cached_arrays(run: Run) -> Callable[[Params, dict[str, jax.Array]], dict[str, jax.Array]]:
    """The function from (VQGAN weights, a batch of image pairs) to the latents that are cached."""
    method = run.method

    def latents(vqgan: Params, images: dict[str, jax.Array]) -> dict[str, jax.Array]:
        arrays = {"target": method.codec.encode(vqgan, images["target"])}
        fresh_sources = run.settings.data.task == "inpainting"
        return arrays if fresh_sources else arrays | method.source_latents(vqgan, images["source"])

    return latents


def encoder(run: Run, vqgan: Params) -> Encoder:
    mesh, size = parallel.local_mesh(), run.settings.data.shape
    latents = cached_arrays(run)
    rows = inference_batch(math.prod(size), mesh)
    images = {
        name: jax.ShapeDtypeStruct((rows, *size, domain.channels), np.float32)
        for name, domain in (("source", run.source), ("target", run.target))
    }
    shapes = {name: array.shape[1:] for name, array in jax.eval_shape(latents, vqgan, images).items()}
    identity = digest(hashes.codec_text(run.method.codec), vqgan)
    weights = parallel.place(vqgan, parallel.replicated(mesh))
    encode = parallel.over_rows(latents, mesh, shared=1)
    return Encoder(lambda images: jax.device_get(encode(weights, images)), rows, shapes, identity)


def cached_sources(run: Run, examples: Examples, held_out: Examples) -> tuple[Source, Source]:
    """The training and validation latents. Also stores their statistics in the run, if it needs them."""
    # Hosts share the workdir, but not their home folders.
    default = run.path if jax.process_count() > 1 else cache_dir()
    root = locate(run.settings.vqgan.cache) or default / "latents"
    frozen = encoder(run, run.read("vqgan"))
    train = LatentCache(epath.Path(root), examples, frozen, augment=True)
    validation = LatentCache(epath.Path(root), held_out, frozen, augment=False)
    train.build()
    validation.build()
    with parallel.failing_together():
        if run.settings.vqgan.normalize and parallel.is_lead() and not run.has("statistics"):
            run.write("statistics", train.statistics())
    return train.source(), validation.source()
