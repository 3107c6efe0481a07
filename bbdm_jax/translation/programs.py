"""The compiled pieces of translation, each spread over the rows of a batch."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import UInt32

from bbdm_jax import parallel
from bbdm_jax.bridge import sampler
from bbdm_jax.model import CodecWeights, Encoded, Model
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.precision import FLOAT32_KERNELS


def noise_key(seed: int, name: str, sample: int) -> UInt32[np.ndarray, " 2"]:
    """All of one sample's noise comes from this."""
    digest = hashlib.sha256(f"{seed}/{sample}/{name}".encode(errors="surrogatepass")).digest()
    return np.frombuffer(digest[:8], "<u4")


def for_inference(weights: Params, dtype: str) -> Params:
    """The hidden layers' kernels in the compute type, so that no call casts them again."""
    return {
        name: weight.astype(dtype, copy=False)
        if name.endswith("kernel") and not name.endswith(FLOAT32_KERNELS)
        else weight
        for name, weight in weights.items()
    }


class Programs:
    """Each takes weights and plans first, the same for all rows, then arrays with a row for each image."""

    def __init__(self, model: Model, mesh: Mesh) -> None:
        self._model = model
        spread = functools.partial(parallel.over_rows, mesh=mesh)
        self.encode = spread(model.encode_source, shared=1)
        self.denoise = spread(self._denoise, shared=2)
        self.walk = spread(functools.partial(self._walk, keep=False), shared=2)
        self.states = spread(functools.partial(self._walk, keep=True), shared=2)
        self.decode = functools.cache(lambda shape: spread(functools.partial(self._decode, shape), shared=1))
        self.round_trip = spread(self._round_trip, shared=1)

    def _denoise(self, params: Params, index: Array, x: Array, encoded: Encoded) -> Array:
        return self._model.denoise(params, x, index, encoded)

    def _walk(self, params: Params, plan: sampler.Plan, encoded: Encoded, keys: Any, keep: bool) -> Array:
        def noise(k: Array) -> Array:
            def draw(data: Array) -> Array:
                key = jax.random.fold_in(jax.random.wrap_key_data(data, impl="threefry2x32"), k)
                return jax.random.normal(key, encoded.source.shape[1:])

            return jax.vmap(draw)(keys)

        walked = sampler.sample(
            plan, lambda x, index: self._denoise(params, index, x, encoded), encoded.source, noise, keep
        )
        return walked.swapaxes(0, 1) if keep else walked

    def _decode(self, shape: tuple[int, ...], weights: CodecWeights, x: Array) -> Array:
        return self._model.decode_target(weights, x, shape)

    def _round_trip(self, weights: CodecWeights, images: Array) -> Array:
        return self._model.codec.round_trip(weights.vqgan, images)
