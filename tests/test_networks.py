import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bbdm_jax.networks import conv, layers, vqgan
from bbdm_jax.networks.params import bind, count, initial, shapes
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.networks.winograd import winograd
from bbdm_jax.training.distill import with_source_channels

SAME = ((1, 1), (1, 1))
TINY = UNetSpec(channels=2, width=8, multipliers=(1,), blocks=1, head_channels=4, groups=2, patch=2)


def normal(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).normal(size=shape).astype(np.float32))


def native(x, kernel):
    return jax.lax.conv_general_dilated(x, kernel, (1, 1), SAME, dimension_numbers=("NHWC", "HWIO", "NHWC"))


def value_and_gradients(function, x, kernel):
    y, pull_back = jax.vjp(function, x, kernel)
    return y, *pull_back(jnp.asarray(normal(*y.shape, seed=2), y.dtype))


def assert_same_convolution(function, x, kernel, tolerance):
    found = jax.jit(value_and_gradients, static_argnums=0)(function, x, kernel)
    expected = value_and_gradients(native, x.astype(np.float32), kernel.astype(np.float32))
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == x.dtype
        np.testing.assert_allclose(ours.astype(np.float32), theirs, atol=tolerance * np.abs(theirs).max())


def test_the_papers_networks_have_their_parameter_counts():
    assert count(shapes(UNetSpec())) == 237_091_331
    assert count(shapes(VQGANSpec())) == 55_322_782


@pytest.mark.parametrize("tile", [2, 4])
def test_winograd_has_the_native_values_and_gradients(tile):
    assert_same_convolution(lambda x, k: winograd(x, k, tile), normal(2, 8, 12, 5), normal(3, 3, 5, 7), 1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 2e-5), (jnp.bfloat16, 2e-2)])
@pytest.mark.parametrize("size", [(32, 32), (16, 18), (9, 7)])
def test_wide_convolutions_on_the_cpu_match_the_native_one(dtype, tolerance, size):
    x, kernel = normal(2, *size, 256).astype(dtype), normal(3, 3, 256, 256, seed=1).astype(dtype)
    assert_same_convolution(lambda x, k: conv.convolve(x, k, 1, SAME), x, kernel, tolerance)


@pytest.mark.parametrize(("platform", "is_native"), [("tpu", True), ("cuda", True), ("cpu", False)])
def test_accelerators_keep_their_own_convolution(platform, is_native):
    arguments = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2, 32, 32, 256), (3, 3, 256, 256)))
    function = jax.jit(lambda x, k: value_and_gradients(lambda x, k: conv.convolve(x, k, 1, SAME), x, k))
    text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    assert ("stablehlo.convolution" in text) == is_native
    assert ("stablehlo.dot_general" in text) != is_native


def test_folded_upsampling_equals_upsampling_then_convolving():
    layer, x = layers.Conv(3, 4, np.random.default_rng(0)), normal(2, 5, 3, 3)
    np.testing.assert_allclose(layer.upsampled(x), layer(layers.upsample(x)), atol=1e-5)


def test_the_unet_takes_any_size_and_bfloat16_stays_near_float32():
    spec = dataclasses.replace(TINY, context_channels=5, multipliers=(1, 2))
    run = jax.jit(lambda x: bind(spec, initial(spec, 0))(x, jnp.array([3, 900]), normal(2, 7, 10, 5)))
    x = normal(2, 7, 10, 2)
    exact, rough = run(x), run(x.astype(jnp.bfloat16))
    assert exact.shape == x.shape and rough.dtype == jnp.bfloat16
    assert np.abs(rough - exact).max() < 0.05 * np.abs(exact).max()


def test_rematerialising_keeps_the_gradients():
    def gradient(spec):
        def loss(params):
            return jnp.square(bind(spec, params)(normal(1, 4, 4, 2), jnp.array([5]))).sum()

        return jax.jit(lambda params: jax.grad(loss)(params)["conv_in.kernel"])(initial(TINY, 0))

    np.testing.assert_allclose(gradient(dataclasses.replace(TINY, remat=True)), gradient(TINY), atol=1e-5)


def test_new_source_channels_change_nothing_at_first():
    seeing, weights = dataclasses.replace(TINY, context_channels=3), initial(TINY, 0)
    x, index = normal(1, 4, 4, 2), jnp.array([5])
    after = jax.jit(
        lambda: bind(seeing, with_source_channels(weights, seeing))(x, index, normal(1, 4, 4, 3))
    )()
    np.testing.assert_allclose(after, jax.jit(lambda: bind(TINY, weights)(x, index))(), atol=1e-6)


def test_the_chunked_codebook_search_finds_the_nearest_code(monkeypatch):
    monkeypatch.setattr(vqgan, "SEARCH_DISTANCES", 200)
    spec = VQGANSpec(width=4, multipliers=(1,), blocks=1, codes=50)
    weights, latents = initial(spec, 0), normal(3, 5, 7, 3, seed=9)
    expected = np.square(latents[..., None, :] - weights["codebook"]).sum(-1).argmin(-1)
    np.testing.assert_array_equal(bind(spec, weights).nearest(latents), expected)
