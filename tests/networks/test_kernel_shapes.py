"""The CPU kernels against float64, on random odd shapes. `make test-kernels` runs many, under sanitizers."""

import functools
import os

import jax
import numpy as np
import pytest
from test_kernels import convolution, dense, handlers, norm, on_devices

from bbdm_jax.networks import conv, layers

pytestmark = pytest.mark.usefixtures("kernels")


def exact_convolution(x, kernel, bias, upsample):
    return conv.direct(layers.upsample(x) if upsample else x, kernel, 1, conv.SAME) + bias


def exact_norm(x, scale, bias, modulation=None, *, groups, silu):
    if groups:
        grouped = x.reshape(len(x), -1, groups, x.shape[-1] // groups)
        centred = grouped - grouped.mean((1, 3), keepdims=True)
        unit = (centred / (grouped.var((1, 3), keepdims=True) + 1e-5) ** 0.5).reshape(x.shape)
    else:
        unit = x / ((x**2).mean(-1, keepdims=True) + 1e-5) ** 0.5
    z = unit * scale + bias
    if modulation is not None:
        factor, shift = jax.numpy.split(modulation[:, None, None], 2, -1)
        z = z * (1 + factor) + shift
    return jax.nn.silu(z) if silu else z


def drawn_layer(kind, rng):
    """The layer, its twin in plain JAX, and its arguments' shapes."""
    n, h, w, inputs, outputs = (int(rng.integers(1, most + 1)) for most in (5, 23, 23, 70, 70))
    if kind == "dense":
        return dense, lambda x, k, b: x @ k + b, [(n, h, w, inputs), (inputs, outputs), (outputs,)]
    if kind == "convolution":
        options = {"upsample": bool(rng.integers(2))}
        pair, shapes = (
            (convolution, exact_convolution),
            [(n, h, w, inputs), (3, 3, inputs, outputs), (outputs,)],
        )
    else:
        channels, rows = 8 * (1 + inputs // 8), int(rng.choice([0, 1, n]))
        options = {"groups": int(rng.choice([0, 0, 1, 2, 4])), "silu": bool(rng.integers(2))}
        pair, shapes = (norm, exact_norm), [(n, h + 1, w, channels), (channels,), (channels,)]
        shapes += [(rows, 2 * channels)] * bool(rows)
    return *(functools.partial(function, **options) for function in pair), shapes


def with_gradients(function, cotangent, *arguments):
    y, pull_back = jax.vjp(function, *arguments)
    return y, *pull_back(cotangent)


@pytest.mark.parametrize("seed", range(int(os.environ.get("BBDM_TEST_SHAPES", 1))))
@pytest.mark.parametrize("kind", ["convolution", "dense", "norm"])
def test_values_and_gradients_are_those_of_float64(kind, seed, record_property):
    rng = np.random.default_rng(seed)
    layer, exact, shapes = drawn_layer(kind, rng)
    arguments = [rng.standard_normal(shape, np.float32) for shape in shapes]
    arguments.insert(0, rng.standard_normal(jax.eval_shape(exact, *arguments).shape, np.float32))
    ours = on_devices(functools.partial(with_gradients, layer))
    assert handlers(ours, *arguments)
    with jax.enable_x64(True):
        wanted = jax.device_get(
            jax.jit(functools.partial(with_gradients, exact))(*map(np.float64, arguments))
        )
    pairs = zip(jax.device_get(ours(*arguments)), wanted, strict=True)
    error = max(np.abs(found - truth).max() / max(np.abs(truth).max(), 1) for found, truth in pairs)
    record_property("error", float(error))
    assert wanted[0].dtype == np.float64 and error < 3e-5
