"""The energy score is proper: no other distribution's draws score better than the truth's own."""

import jax
import numpy as np
import pytest
from scipy import ndimage

from bbdm_jax.bridge.energy import energy_score, size


def fields(seed, blur=1.0, count=600):
    """Gaussian textures with unit variance at every pixel."""
    noise = np.random.default_rng(seed).standard_normal((count, 16, 16, 1), np.float32)
    smooth = ndimage.gaussian_filter(noise, (0, blur, blur, 0), mode="wrap")
    return smooth / smooth.std()


def score(scale=1.0, offset=0.0, blur=1.0, diversity=1.0):
    draws = offset + scale * np.stack([fields(1, blur), fields(2, blur)])
    return float(jax.jit(energy_score)(draws, fields(0), diversity).mean())


@pytest.mark.parametrize(
    "wrong", [{"scale": 0.7}, {"scale": 1.4}, {"offset": 0.3}, {"blur": 0.0}, {"blur": 2.0}], ids=str
)
def test_the_true_spread_mean_and_texture_score_best(wrong):
    assert score() < 0.995 * score(**wrong)


def test_without_diversity_one_typical_draw_scores_best():
    assert score(scale=0.0, diversity=0.0) < score(scale=0.5, diversity=0.0) < score(diversity=0.0)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 7, 2), (16, 9, 3)])
def test_any_size_has_a_finite_gradient_where_there_is_no_difference(shape):
    assert np.isfinite(jax.jit(jax.grad(lambda x: size(x).sum()))(np.zeros((2, *shape), np.float32))).all()


def test_the_distance_is_that_of_a_laplacian_pyramid_built_with_scipy():
    def patches(x):
        return np.sqrt(np.square(x).reshape(len(x) // 4, 4, -1, 4, 2).mean((1, 3, 4))).mean()

    level = difference = np.random.default_rng(0).standard_normal((32, 64, 2), np.float32).cumsum(0)
    expected = np.abs(difference).mean()
    for _ in range(3):
        blurred = ndimage.convolve(level, np.outer([1, 2, 1], [1, 2, 1])[..., None] / 16, mode="nearest")
        expected, level = expected + patches(level - blurred), blurred[::2, ::2]
    assert size(difference[None])[0] == pytest.approx(expected + patches(level), rel=1e-5)
