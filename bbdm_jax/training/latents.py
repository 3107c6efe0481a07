"""Putting a run's pairs through its frozen VQGAN, once."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from etils import epath

from bbdm_jax import parallel
from bbdm_jax.cache import cache_dir
from bbdm_jax.data.latent_cache import Encoder, LatentCache
from bbdm_jax.data.pipeline import Source
from bbdm_jax.data.spec import parse_size
from bbdm_jax.locations import locate
from bbdm_jax.networks.params import Params, digest
from bbdm_jax.run import Run
from bbdm_jax.training.setup import Setup


def cached_arrays(run: Run) -> Callable[[Params, dict[str, jax.Array]], dict[str, jax.Array]]:
    """(VQGAN, pairs of images) -> what the cache holds of them."""
    model = run.model

    def latents(vqgan: Params, images: dict[str, jax.Array]) -> dict[str, jax.Array]:
        arrays = {"target": model.codec.encode(vqgan, images["target"])}
        fresh_sources = run.config.data.task == "inpainting"
        return arrays if fresh_sources else arrays | model.source_arrays(vqgan, images["source"])

    return latents


def encoder(run: Run, vqgan: Params) -> Encoder:
    mesh, size = parallel.local_mesh(), parse_size(run.config.data.size)
    latents = cached_arrays(run)
    rows = parallel.inference_rows(math.prod(size))
    images = {
        name: jax.ShapeDtypeStruct((rows, *size, domain.channels), np.float32)
        for name, domain in (("source", run.source), ("target", run.target))
    }
    shapes = {name: array.shape[1:] for name, array in jax.eval_shape(latents, vqgan, images).items()}
    identity = digest(repr(dataclasses.astuple(run.model.codec)), vqgan)
    weights, encode = (
        parallel.place(vqgan, parallel.replicated(mesh)),
        parallel.over_rows(latents, mesh, shared=1),
    )
    return Encoder(lambda images: jax.device_get(encode(weights, images)), rows, shapes, identity)


def cached_sources(setup: Setup) -> tuple[Source, Source]:
    """The training and validation latents. Also stores their statistics in the run, if it needs them."""
    run = setup.run
    # Hosts share the workdir, but not their home folders.
    root = (
        locate(run.config.vqgan.cache) or (run.path if jax.process_count() > 1 else cache_dir()) / "latents"
    )
    frozen = encoder(run, run.read("vqgan"))
    train = LatentCache(epath.Path(root), setup.examples, frozen, augment=True)
    validation = LatentCache(epath.Path(root), setup.validation, frozen, augment=False)
    train.build()
    validation.build()
    with parallel.failing_together():
        if run.config.vqgan.normalize and parallel.is_lead() and not run.has("statistics"):
            run.write("statistics", train.statistics())
    return train.source(), validation.source()
