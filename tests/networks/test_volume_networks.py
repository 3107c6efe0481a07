"""What the default networks have that the paper's lack: three dimensions, pixel normalisation and no grid."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from bbdm_jax.config.schema import OptimizerSettings
from bbdm_jax.networks import conv, layers
from bbdm_jax.networks.params import bind, initial
from bbdm_jax.networks.residual import ResidualSpec
from bbdm_jax.networks.unet import UNet, UNetSpec
from bbdm_jax.training import muon

RNG = np.random.default_rng(0)
FLAT = UNetSpec(1, width=8, multipliers=(1, 1), blocks=1, groups=2, patch=2, norm="pixel", output="resize")
DEEP = dataclasses.replace(FLAT, slice_kernels=(3, 3), slice_strides=(1, 2))


def normal(*shape):
    return jnp.asarray(RNG.normal(size=shape), np.float32)


def trained(spec, attends=True):
    """Weights that are nowhere zero, unless attention is switched off."""
    weights = {name: w + 0.2 * normal(*w.shape) for name, w in initial(spec, 0).items()}
    return {name: w * (attends or "attention.out" not in name) for name, w in weights.items()}


def network(spec, attends=True):
    weights = trained(spec, attends)
    return jax.jit(lambda x: bind(spec, weights)(x, jnp.zeros(1)))


@pytest.mark.parametrize("upsample", [False, True])
@pytest.mark.parametrize("platform", ["cpu", "default"])
def test_a_3d_convolution_repeats_the_end_slices_on_every_platform(upsample, platform, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, **ways: ways[platform](*given))
    x, kernel, bias = normal(2, 3, 4, 5, 2), normal(3, 3, 3, 2, 3), normal(3)
    padded = np.pad(x.repeat(2, 2).repeat(2, 3) if upsample else x, [(0, 0), (1, 1), *[(0, 0)] * 3], "edge")
    padded = np.pad(padded, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3, 3), (1, 2, 3))
    expected = np.einsum("nzyxiabc,abcio->nzyxo", windows, kernel) + bias
    np.testing.assert_allclose(conv.convolve_volume(x, kernel, upsample, bias), expected, atol=1e-4)


def test_pixel_normalisation_divides_each_pixel_by_its_own_root_mean_square():
    x = normal(2, 3, 4, 5, 6)
    expected = x / np.sqrt(np.square(x).mean(-1, keepdims=True))
    np.testing.assert_allclose(layers.Norm(6, 0, 1e-12)(x), expected, atol=1e-5)


@pytest.mark.parametrize(("norm", "is_local"), [("pixel", True), ("group", False)])
def test_contrast_far_away_does_not_change_how_an_even_region_is_read(norm, is_local):
    run, even = (
        network(dataclasses.replace(FLAT, norm=norm), attends=False),
        np.ones((1, 8, 256, 1), np.float32),
    )
    busy = np.concatenate([even[:, :, :192], 3 * normal(1, 8, 64, 1)], 2)
    assert np.allclose(run(even)[:, :, :32], run(busy)[:, :, :32], atol=1e-4) == is_local


@pytest.mark.parametrize(("patch", "output"), [(2, "resize"), (3, "resize"), (4, "resize"), (2, "shuffle")])
def test_a_flat_area_comes_out_flat_whatever_the_weights(patch, output):
    spec = dataclasses.replace(FLAT, multipliers=(1,), patch=patch, output=output)
    middle = network(spec)(np.ones((1, 48 * patch, 48 * patch, 1), np.float32))[0, 22 * patch :, 22 * patch :]
    assert (np.ptp(middle[:8, :8]) < 1e-4) == (output == "resize")


@pytest.mark.parametrize("shape", [(4, 8, 8), (5, 7, 9), (1, 4, 4)])
def test_a_3d_network_takes_any_size_and_each_slice_depends_on_its_neighbours(shape):
    run, x = network(DEEP, attends=False), normal(2, *shape, 1)
    changed = x.at[0, 0].add(1)
    difference = np.abs(run(changed) - run(x)).mean((2, 3, 4))
    assert run(x).shape == x.shape and (difference[0, :2] > 1e-4).all() and not difference[1].any()


def test_only_the_levels_that_the_plan_names_convolve_across_slices_and_the_estimator_never_does():
    spec = ResidualSpec(**vars(DEEP) | {"context_channels": 3, "slice_kernels": (1, 3)})
    across = {name for name, weight in initial(spec, 0).items() if weight.ndim == 5}
    blocks = ("down.1", "down.2", "middle.0", "middle.1", "up.0", "up.1")
    assert across == {f"drawer.{block}.conv1.kernel" for block in blocks}


def test_only_the_finest_level_of_a_3d_generator_takes_noise_that_is_white_across_slices(monkeypatch):
    spec, seen = ResidualSpec(**vars(DEEP) | {"context_channels": 1}), []
    monkeypatch.setattr(
        UNet, "ascend", lambda _, h, skips, time, fine, added: seen.append((*added, time)) or fine
    )
    generator, x, noise = bind(spec, trained(spec)).generator, normal(1, 4, 8, 8, 1), normal(1, 1, 4, 8, 8, 2)
    for change in ([0, 0], [1, 0], [0, 1]):
        generator.generate(x, jnp.zeros(1), jnp.tile(x, 3), noise + np.float32(change), "float32")
    moved = [[not np.allclose(a, b) for a, b in zip(seen[0], other, strict=True)] for other in seen[1:]]
    assert moved == [[True, False, False], [False, True, True]]


def test_attention_spans_the_slices_that_are_left_after_pooling():
    assert DEEP.attention_layers((8, 16, 16))[0].length == 4 * 4 * 4


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_muon_orthogonalises_3d_kernels_and_leaves_the_outer_layers_to_adam(platform):
    weights = {"up.0.conv1.kernel": normal(3, 3, 3, 4, 6), "conv_fine.kernel": normal(3, 3, 4, 6)}
    grads = {name: normal(*w.shape) * np.logspace(0, -1, 6, dtype=np.float32) for name, w in weights.items()}
    rule = muon.muon(OptimizerSettings(), optax.constant_schedule(1.0), platform)
    updates, _ = rule.update(grads, rule.init(weights), weights)
    singular = np.linalg.svd(np.reshape(updates["up.0.conv1.kernel"], (-1, 6)), compute_uv=False)
    np.testing.assert_allclose(singular, muon.RMS * np.sqrt(27 * 4), rtol=0.35)
    assert np.ptp(np.abs(updates["conv_fine.kernel"])) < 1e-3
