"""The generator's learnt filters."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from bbdm_jax.networks.filters import Filter
from bbdm_jax.networks.params import bind, initial
from bbdm_jax.networks.residual import ResidualSpec

RNG = np.random.default_rng(0)


def blurred(x, octaves):
    for distance in 2 ** np.arange(octaves):
        taps = np.zeros(2 * distance + 1)
        taps[::distance] = 0.25, 0.5, 0.25
        for axis in (-3, -2):
            x = ndimage.convolve1d(x, taps, axis, mode="constant")
    return x


@pytest.mark.parametrize("space", [(40, 41), (3, 40, 41), (1, 3, 2)])
def test_it_is_a_sum_of_blurred_copies_that_each_keep_white_noises_variance(space):
    dims, x, time = len(space), RNG.normal(size=(3, *space, 2)).astype(np.float32), jnp.eye(3)
    layer = Filter(2, 3, 3, RNG, across=dims == 3)
    assert not np.any(layer(x, time))
    weights = RNG.normal(size=(3, dims - 1, 4, 2)).astype(np.float32)
    layer.weights.kernel.set_value(10 * weights.reshape(3, -1))
    impulse, expected = np.pad(np.ones((1, 1, 1)), ((9, 9), (9, 9), (0, 0))), np.zeros(x.shape)
    for row, part, octaves in np.ndindex(weights.shape[:3]):
        copy = blurred(x[row], octaves) / np.linalg.norm(blurred(impulse, octaves))
        copy = ndimage.convolve1d(copy, [1, 0, 1], -4, mode="constant") if part else copy
        expected[row] += weights[row, part, octaves] * copy
    np.testing.assert_allclose(layer(x, time), expected, atol=1e-4)


@pytest.mark.parametrize("filtered", [0, 1])
def test_the_generator_adds_a_filter_of_the_state_and_one_of_the_noise_to_its_residual(filtered):
    spec = ResidualSpec(1, 1, width=8, multipliers=(1,), blocks=1, norm="pixel", init="zero", octaves=1)
    weights = initial(spec, 0) | {f"drawer.filters.{filtered}.weights.bias": np.float32([10, 0])}
    state, context, noise = (RNG.normal(size=(1, 4, 4, c)).astype(np.float32) for c in (1, 3, 1))
    outputs = bind(spec, weights).generator.generate(state, np.zeros(1), context, noise[None], "float32")[0]
    np.testing.assert_allclose(outputs[..., :1], (state, noise)[filtered], atol=1e-6)
    assert not outputs[..., 1:].any()
