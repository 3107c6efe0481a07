import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bbdm_jax.networks import layers
from bbdm_jax.networks.conv import SAME, convolve
from bbdm_jax.networks.winograd import winograd


def normal(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).normal(size=shape).astype(np.float32))


def native(x, kernel, upsample):
    x = layers.upsample(x) if upsample else x
    return jax.lax.conv_general_dilated(x, kernel, (1, 1), SAME, dimension_numbers=("NHWC", "HWIO", "NHWC"))


def chosen(x, kernel, upsample):
    return convolve(x, kernel, 1, SAME, upsample)


@functools.partial(jax.jit, static_argnums=(0, 1))
def value_and_gradients(function, upsample, x, kernel):
    y, pull_back = jax.vjp(functools.partial(function, upsample=upsample), x, kernel)
    return y, *pull_back(normal(*y.shape, seed=2).astype(y.dtype))


def assert_same_convolution(function, upsample, x, kernel, tolerance):
    found = value_and_gradients(function, upsample, x, kernel)
    expected = value_and_gradients(native, upsample, x.astype(np.float32), kernel)
    assert [array.dtype for array in found] == [x.dtype, x.dtype, kernel.dtype]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours.astype(np.float32), theirs, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize("upsample", [False, True])
@pytest.mark.parametrize(
    ("tile", "dtype", "tolerance"), [(2, "float32", 1e-5), (4, "float32", 1e-5), (2, "bfloat16", 1e-2)]
)
def test_winograd_has_the_native_values_and_gradients(tile, dtype, tolerance, upsample):
    function = functools.partial(winograd, tile=tile, dtype=dtype)
    assert_same_convolution(function, upsample, normal(2, 4, 12, 5), normal(3, 3, 5, 7), tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 2e-5), (jnp.bfloat16, 2e-2)])
@pytest.mark.parametrize(
    ("size", "upsample"),
    [((16, 16), False), ((16, 18), False), ((19, 17), False), ((9, 7), True), ((3, 5), True)],
)
def test_whatever_the_cpu_chooses_matches_the_native_convolution(dtype, tolerance, size, upsample):
    x, kernel = normal(2, *size, 128).astype(dtype), normal(3, 3, 128, 160, seed=1)
    assert_same_convolution(chosen, upsample, x, kernel, tolerance)


@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf])
def test_rounding_to_bfloat16_hides_no_value_that_is_not_finite(value):
    x = normal(1, 4, 4, 2).at[0, 1, 1, 0].set(value)
    assert not np.isfinite(winograd(x, normal(3, 3, 2, 2), 2, "bfloat16")[0, :3, :3]).any()


@pytest.mark.parametrize("upsample", [False, True])
@pytest.mark.parametrize(("platform", "is_native"), [("tpu", True), ("cuda", True), ("cpu", False)])
def test_accelerators_keep_their_own_convolution(platform, is_native, upsample):
    arguments = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2, 32, 32, 256), (3, 3, 256, 256)))
    text = jax.export.export(value_and_gradients, platforms=[platform])(
        chosen, upsample, *arguments
    ).mlir_module()
    assert ("stablehlo.convolution" in text) == is_native
    assert ("stablehlo.dot_general" in text) != is_native


def test_the_cpu_holds_one_layers_transformed_kernel_at_a_time():
    def network(x, kernels):
        return functools.reduce(functools.partial(chosen, upsample=False), kernels, x)

    def temporaries(depth):
        x, kernel = (
            jax.ShapeDtypeStruct(shape, np.float32) for shape in ((1, 16, 16, 512), (3, 3, 512, 512))
        )
        return jax.jit(network).lower(x, [kernel] * depth).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(4) < 1.5 * temporaries(1)


def test_folded_upsampling_equals_upsampling_then_convolving():
    layer, x = layers.Conv(3, 4, np.random.default_rng(0)), normal(2, 5, 3, 3)
    np.testing.assert_allclose(layer(x, upsample=True), layer(layers.upsample(x)), atol=1e-5)
