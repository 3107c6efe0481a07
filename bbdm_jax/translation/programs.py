"""The compiled pieces of translation, each spread over the rows of a batch."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from bbdm_jax.bridge import sampler
from bbdm_jax.model import CodecWeights, Encoded
from bbdm_jax.networks.params import Params, shapes
from bbdm_jax.networks.precision import as_multiplied
from bbdm_jax.processes.cascade import Guess
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel
from bbdm_jax.system.costs import Program, abstract, floats


class Programs:
    """Each takes weights and plans first, the same for all rows, then arrays with a row for each image.

    A full batch has `latent_rows` for the U-Net, and `image_rows` for the VQGAN. `tile` counts latents.
    """

    def __init__(self, run: Run, mesh: Mesh) -> None:
        self._run, self._model, self._mesh = run, (model := run.model), mesh
        size = run.settings.data.shape
        self.tile = math.ceil(size[0] / model.codec.factor), math.ceil(size[1] / model.codec.factor)
        self.latent_rows = parallel.inference_rows(math.prod(self.tile), mesh)
        self.image_rows = parallel.inference_rows(math.prod(size), mesh)
        spread = functools.partial(parallel.over_rows, mesh=mesh)
        self.encode = spread(model.encode_source, shared=1)
        self.denoise = spread(
            lambda params, index, x, given: model.denoise(params, x, index, given), shared=2
        )
        self.walk = spread(functools.partial(self._walk, keep=False), shared=2)
        self.states = spread(functools.partial(self._walk, keep=True), shared=2)
        self.decode = functools.cache(
            lambda shape: spread(functools.partial(model.decode_target, shape=shape), shared=1)
        )
        self.round_trip = spread(model.codec.round_trip, shared=1)
        self.guess, self.draw = spread(model.guess, shared=2), spread(self._draw, shared=3)
        self.on_latents = (self.walk, self.denoise, self.guess, self.draw)

    def planned(self) -> Iterator[Program]:
        """The calls that translate a full batch, with shapes in place of weights and images."""
        run, model, mesh = self._run, self._model, self._mesh
        size, steps = run.settings.data.shape, run.settings.sample.steps
        cast = functools.partial(jax.eval_shape, functools.partial(as_multiplied, dtype=model.codec.dtype))
        codec, plan = CodecWeights(*map(cast, run.codec_weights())), model.process.plan(steps, None)

        def images(rows: int) -> Any:
            return floats(rows, *size, run.given_channels)

        def program(name: str, function: Any, shared: Any, split: Any, repeats: int = 1) -> Program:
            arguments = abstract(shared, parallel.replicated(mesh)) + abstract(split, parallel.by_rows(mesh))
            return Program(name, function, arguments, len(jax.tree.leaves(split)[0]), repeats)

        weights = cast(shapes(model.unet))
        if model.process.estimates:
            sources, x = images(self.latent_rows), floats(self.latent_rows, *size, run.target.channels)
            yield program("estimate", self.guess, (weights, codec.statistics), (sources,))
            shared, split = (weights, codec.statistics, plan.indices[0]), (x, sources, Guess(x, x), x)
            yield program("sample", self.draw, shared, split, len(plan.indices))
            return
        many = jax.eval_shape(model.encode_source, codec, images(self.latent_rows))
        few = jax.eval_shape(model.encode_source, codec, images(self.image_rows))
        keys = jax.ShapeDtypeStruct((self.latent_rows, 2), np.uint32)
        if run.vqgan:
            yield program("encode", self.encode, (codec,), (images(self.image_rows),))
        yield program("sample", self.walk, (weights, plan), (many, keys), len(plan.indices))
        if run.vqgan:
            yield program("decode", self.decode((*size, run.target.channels)), (codec,), (few.source,))

    def _draw(self, params: Params, statistics: Params, index: Array, *images: Any) -> Array:
        x, source, guess, noise = images
        return self._model.draw(params, statistics, index, x, source, guess, noise[None])[0]

    def _walk(self, params: Params, plan: sampler.Plan, encoded: Encoded, keys: Any, keep: bool) -> Array:
        def noise(k: Array) -> Array:
            def draw(data: Array) -> Array:
                key = jax.random.fold_in(jax.random.wrap_key_data(data, impl="threefry2x32"), k)
                return jax.random.normal(key, encoded.source.shape[1:])

            return jax.vmap(draw)(keys)

        denoise = functools.partial(self._model.denoise, params, encoded=encoded)
        walked = sampler.sample(plan, denoise, encoded.source, noise, keep)
        return walked.swapaxes(0, 1) if keep else walked
