"""The noise that the sampler is given."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from bbdm_jax.bridge.noise import ImageId, Noise, fields, smoothed
from bbdm_jax.compat import noise as legacy
from bbdm_jax.compat.drift import smooth
from bbdm_jax.formats.scan import slice_id

BOTH = pytest.mark.parametrize("draw", [fields, legacy.fields])


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize("asked", [0.0, 0.3, 0.7])
@pytest.mark.parametrize("first", [0, 9999])
def test_adjacent_slices_correlate_as_asked_and_keep_unit_variance(asked, first):
    a, b, far = legacy.fields(
        [Noise(0, slice_id("scan", first + k), 0, asked) for k in (0, 1, 5)], (200, 200)
    )(1)
    assert (a.std(), b.std()) == pytest.approx((1, 1), abs=0.02)
    assert (correlation(a, b), correlation(a, far)) == pytest.approx((asked, 0), abs=0.025)


@BOTH
def test_seed_volume_sample_and_number_each_give_other_noise(draw):
    def field(seed=0, volume="a", sample=0, number=0):
        return draw([Noise(seed, slice_id(volume, 3), sample, 0.7)], (200, 200, 1))(number)

    assert np.array_equal(field(), field())
    for other in (field(seed=1), field(volume="b"), field(sample=1), field(number=1)):
        assert abs(correlation(field(), other)) < 0.025


def test_a_smooth_field_has_unit_variance_at_every_pixel():
    drawn = np.stack([smooth(Noise(seed, ImageId("a"), 0), (20, 37), 8) for seed in range(2000)])
    np.testing.assert_allclose(drawn.std(0), 1, atol=0.07)
    assert correlation(drawn[:, 5, 5], drawn[:, 5, 6]) > 0.95
    assert correlation(drawn[:, 5, 5], drawn[:, 5, 35]) < 0.1


def test_the_devices_noise_is_gaussian_and_independent_along_every_axis_and_between_numbers():
    of_number = fields([Noise(0, ImageId("a"), 0)], (20, 140, 140, 2))
    drawn = np.concatenate([of_number(number) for number in range(3)])
    assert stats.kstest(drawn.ravel(), "norm").statistic < 1.5e-3 and 4 < np.abs(drawn).max() < 5.5
    for shifts in itertools.product((0, 1), (-1, 0, 1), (0, 1), (0, 1), (0, 1)):
        moved = np.roll(drawn, shifts, range(5))
        assert not any(shifts) or max(abs(correlation(drawn**k, moved**k)) for k in (1, 2)) < 4e-3


@BOTH
def test_regions_of_a_volume_share_their_noise_and_it_is_white(draw):
    def region(origin, shape):
        return draw([Noise(0, ImageId("a"), 0, origin=origin)], (*shape, 2))(1)[0]

    whole = region((0, 0, 0), (20, 140, 140))
    np.testing.assert_array_equal(region((7, 120, 3), (10, 20, 130)), whole[7:17, 120:, 3:133])
    assert all(abs(correlation(whole[:8], whole[shift : shift + 8])) < 0.01 for shift in (1, 8))


@pytest.mark.parametrize("origin", [(), (100, 0)])
@BOTH
def test_slices_that_are_drawn_together_have_the_fields_that_each_has_alone(draw, origin):
    images = [slice_id("a", 3), slice_id("a", 4), slice_id("b", 5), slice_id("a", 5), ImageId("picture")]
    noises = [Noise(0, image, sample, 0.5, origin) for sample in (0, 1) for image in images]
    alone = np.concatenate([draw([noise], (4, 5, 1))(2) for noise in noises])
    np.testing.assert_array_equal(draw(noises, (4, 5, 1))(2), alone)


@pytest.mark.parametrize("origin", [(), (100, 0)])
@pytest.mark.parametrize("kind", [legacy.on_host, lambda noises, shape: legacy.on_device(noises, shape, 3)])
def test_a_states_noise_is_its_own_whichever_others_are_drawn(kind, origin):
    noises = [Noise(0, ImageId("a"), 0, origin=origin)]
    every = list(map(kind(noises, (100, 100)), range(4)))
    assert all(abs(correlation(a, b)) < 0.05 for a, b in itertools.combinations(every, 2))
    np.testing.assert_array_equal(kind(noises, (100, 100))(2), every[2])


@pytest.mark.parametrize("depth", [1, 4, 32])
@BOTH
def test_training_draws_the_smooth_noise_that_sampling_does(draw, depth):
    shape = (depth, 160, 160, 1)
    sampling = draw([Noise(0, ImageId("a"), 0)], shape, True)(1)[..., 1:]
    training = smoothed(np.random.default_rng(0).standard_normal((1, *shape), np.float32))
    expected = np.exp(-np.square(np.subtract.outer(*[np.arange(depth)] * 2)) / 64)
    for field in (sampling, training):
        np.testing.assert_allclose(np.cov(field.reshape(depth, -1)), expected, atol=0.04)
        assert abs(np.mean(field[:, :, 1:] * field[:, :, :-1])) < 0.03


@BOTH
def test_regions_share_their_smooth_noise_which_is_independent_of_the_white(draw):
    whole, part = (Noise(0, ImageId("a"), 0, origin=origin) for origin in ((0, 0, 0), (7, 3, 2)))
    both = np.asarray(draw([whole], (30, 40, 40, 1), True)(1))
    np.testing.assert_allclose(draw([part], (4, 5, 6, 1), True)(1), both[:, 7:11, 3:8, 2:8], atol=1e-5)
    assert all(abs(np.mean(both[:, :18, ..., 1] * both[:, k : k + 18, ..., 0])) < 0.05 for k in (0, 12))


@pytest.mark.parametrize(
    ("shape", "smooth"), [((80, 512, 512, 1), True), ((80, 512, 512, 1), False), ((2048, 2048, 3), False)]
)
def test_a_large_field_needs_little_more_memory_than_it_fills(shape, smooth):
    draw = fields([Noise(0, ImageId("a"), 0)], shape, smooth)
    memory = jax.jit(lambda: draw(1)).lower().compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2.5 * memory.output_size_in_bytes


def test_a_field_of_several_bands_is_the_one_that_small_windows_see():
    whole = fields([Noise(0, ImageId("a"), 0)], (4, 700, 500, 2))(1)[0]
    for z, y, x in [(0, 0, 0), (1, 150, 77), (2, 420, 10), (3, 600, 492)]:
        window = fields([Noise(0, ImageId("a"), 0, origin=(z, y, x))], (1, 100, 8, 2))(1)[0]
        np.testing.assert_allclose(window, whole[z : z + 1, y : y + 100, x : x + 8], atol=1e-6)
