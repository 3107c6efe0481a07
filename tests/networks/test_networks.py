import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from bbdm_jax.networks import layers, vqgan
from bbdm_jax.networks.params import bind, count, initial, shapes
from bbdm_jax.networks.residual import NOISE_GAIN, ResidualSpec
from bbdm_jax.networks.unet import UNet, UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.workflows.distill import with_source_channels

TINY = UNetSpec(channels=2, width=8, multipliers=(1,), blocks=1, head_channels=4, groups=2, patch=2)


def normal(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).normal(size=shape).astype(np.float32))


def test_the_papers_networks_have_their_parameter_counts():
    assert count(shapes(UNetSpec())) == 237_091_331
    assert count(shapes(VQGANSpec())) == 55_322_782


@pytest.mark.parametrize("silu", [False, True])
@pytest.mark.parametrize("shared_modulation", [False, True])
def test_group_norm_has_the_values_and_gradients_of_its_formula(silu, shared_modulation):
    def ours(x, scale, bias, modulation):
        layer = layers.Norm(6, 2, 1e-5)
        layer.scale, layer.bias = nnx.Param(scale), nnx.Param(bias)
        return layer(x, modulation, silu)

    def formula(x, scale, bias, modulation):
        grouped = jax.nn.standardize(x.reshape(2, -1, 2, 3), (1, 3), epsilon=1e-5).reshape(x.shape)
        more, shift = jnp.split(modulation[:, None, None], 2, -1)
        z = (grouped * scale + bias) * (1 + more) + shift
        return jax.nn.silu(z) if silu else z

    def with_gradients(function):
        modulation = normal(1 if shared_modulation else 2, 12, seed=3)
        y, pull_back = jax.vjp(
            function, normal(2, 3, 5, 6) + 1, normal(6, seed=1), normal(6, seed=2), modulation
        )
        return y, *pull_back(normal(*y.shape, seed=4))

    found, expected = (jax.jit(with_gradients, static_argnums=0)(f) for f in (ours, formula))
    for value, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, wanted, atol=1e-4)


def test_group_norm_keeps_faint_detail_on_a_bright_background():
    detail, layer = normal(1, 8, 8, 2), layers.Norm(2, 2, 1e-12)
    np.testing.assert_allclose(layer(100 + detail / 100), layer(detail), atol=1e-2)


@pytest.mark.parametrize(("level", "contrast"), [(0, 1), (3, 0.1), (101, 0)])
def test_group_norm_of_bfloat16_is_that_of_the_same_numbers_in_float32(level, contrast):
    x, layer = jnp.bfloat16(level + contrast * normal(2, 24, 20, 6)), layers.Norm(6, 2, 1e-6)
    np.testing.assert_allclose(jnp.float32(layer(x)), layer(jnp.float32(x)), atol=2e-2)


def test_the_unet_takes_any_size_and_bfloat16_stays_near_float32():
    spec = dataclasses.replace(TINY, context_channels=5, multipliers=(1, 2))
    run = jax.jit(bind(spec, initial(spec, 0)).__call__, static_argnums=3)
    x = normal(2, 7, 10, 2)
    exact, rough = (run(x, jnp.array([3, 900]), normal(2, 7, 10, 5), t) for t in ("float32", "bfloat16"))
    assert exact.shape == x.shape and rough.dtype == jnp.float32
    assert 0 < np.abs(rough - exact).max() < 0.05 * np.abs(exact).max()


def test_rematerialising_keeps_the_gradients():
    def gradient(spec):
        def loss(params):
            return jnp.square(bind(spec, params)(normal(1, 4, 4, 2), jnp.array([5]))).sum()

        return jax.jit(lambda params: jax.grad(loss)(params)["conv_in.kernel"])(initial(TINY, 0))

    np.testing.assert_allclose(gradient(dataclasses.replace(TINY, remat=True)), gradient(TINY), atol=1e-5)


@pytest.mark.parametrize("output", ["shuffle", "resize"])
def test_new_source_channels_change_nothing_at_first(output):
    blind = dataclasses.replace(TINY, patch=2, output=output)
    seeing, weights = dataclasses.replace(blind, context_channels=3), initial(blind, 0)
    x, index = normal(1, 4, 4, 2), jnp.array([5])
    after = jax.jit(
        lambda: bind(seeing, with_source_channels(weights, seeing))(x, index, normal(1, 4, 4, 3))
    )()
    np.testing.assert_allclose(after, jax.jit(lambda: bind(blind, weights)(x, index))(), atol=1e-6)


def test_the_chunked_codebook_search_finds_the_nearest_code(monkeypatch):
    monkeypatch.setattr(vqgan, "SEARCH_DISTANCES", 200)
    spec = VQGANSpec(width=4, multipliers=(1,), blocks=1, codes=50)
    weights, latents = initial(spec, 0), normal(3, 5, 7, 3, seed=9)
    expected = np.square(latents[..., None, :] - weights["codebook"]).sum(-1).argmin(-1)
    np.testing.assert_array_equal(bind(spec, weights).nearest(latents), expected)


def test_the_generators_noise_is_as_strong_at_every_level(monkeypatch):
    """Averaging halves the deviation of white noise at each level, which must be made up."""
    spec = ResidualSpec(1, 1, width=32, multipliers=(1, 1, 1), blocks=1, groups=2, patch=2, init="zero")
    injected = []
    monkeypatch.setattr(UNet, "ascend", lambda _, h, skips, time, fine, added: injected.extend(added) or h)
    generator, blank = bind(spec, initial(spec, 0)).drawer, jnp.zeros((8, 64, 64, 1))
    monkeypatch.setattr(UNet, "descend", lambda _, x, time: (jnp.zeros((8, 64, 64, 3)), []))
    generator.generate(blank, jnp.zeros(1), jnp.zeros((8, 64, 64, 3)), normal(1, 8, 64, 64, 1), "float32")
    assert [field.shape[1] for field in injected] == [32, 16, 8]
    assert [float(field.std()) for field in injected] == pytest.approx([NOISE_GAIN] * 3, rel=0.2)
