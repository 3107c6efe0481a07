"""A linear map in the U-Net's place. It compiles at once, and what it should learn can be worked out."""

import contextlib

import numpy as np
import pytest
from flax import nnx

from bbdm_jax.networks import params
from bbdm_jax.networks.unet import UNetSpec


class Linear(nnx.Module):
    """Of the source alone."""

    def __init__(self, spec, rng):
        draw = (rng or np.random.default_rng(0)).standard_normal
        self.kernel = nnx.Param(draw((1, 1, spec.context_channels, spec.channels), np.float32) / 10)
        self.bias = nnx.Param(draw(spec.channels, np.float32) / 10)

    def __call__(self, x, index, context, dtype):
        return answer({"kernel": self.kernel[...].astype(dtype), "bias": self.bias[...]}, context)


def answer(weights, source):
    return source @ weights["kernel"][0, 0] + weights["bias"]


@contextlib.contextmanager
def linear_network():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(UNetSpec, "build", lambda spec, rng: Linear(spec, rng))
        params._abstract.cache_clear()
        try:
            yield
        finally:
            params._abstract.cache_clear()
