"""The noise that the host draws."""

import numpy as np
import pytest

from bbdm_jax.formats.scan import slice_name
from bbdm_jax.translation.noise import Noise, fields, follows


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize("likeness", [0.0, 0.3, 0.7])
@pytest.mark.parametrize("first", [0, 9999])
def test_neighbouring_slices_are_as_alike_as_asked_and_keep_unit_variance(likeness, first):
    a, b, far = (Noise(0, slice_name("scan", first + k), 0, likeness).field(1, (200, 200)) for k in (0, 1, 5))
    assert (a.std(), b.std()) == pytest.approx((1, 1), abs=0.02)
    assert (correlation(a, b), correlation(a, far)) == pytest.approx((likeness, 0), abs=0.025)


def test_seed_volume_sample_and_number_each_give_other_noise():
    def field(seed=0, name="a/slice_0003", sample=0, number=0):
        return Noise(seed, name, sample, 0.7).field(number, (200, 200))

    assert np.array_equal(field(), field())
    for other in (field(seed=1), field(name="b/slice_0003"), field(sample=1), field(number=1)):
        assert abs(correlation(field(), other)) < 0.025


def test_a_smooth_field_has_unit_variance_at_every_pixel():
    drawn = np.stack([Noise(seed, "a", 0).smooth(0, (20, 37), 8) for seed in range(2000)])
    np.testing.assert_allclose(drawn.std(0), 1, atol=0.07)
    assert (
        correlation(drawn[:, 5, 5], drawn[:, 5, 6])
        > 0.95
        > 0.1
        > correlation(drawn[:, 5, 5], drawn[:, 5, 35])
    )


def test_only_the_next_slice_of_the_same_volume_follows():
    assert follows("a/slice_0010", "a/slice_0009")
    assert not any(follows("a/slice_0010", name) for name in ("b/slice_0009", "a/slice_0008", "a", ""))


@pytest.mark.parametrize("origin", [(), (100, 0)])
def test_slices_that_are_drawn_together_have_the_fields_that_each_has_alone(origin):
    names = ["a/slice_0003", "a/slice_0004", "b/slice_0005", "a/slice_0005", "picture"]
    noises = [Noise(0, name, sample, 0.5, origin) for sample in (0, 1) for name in names]
    np.testing.assert_array_equal(fields(noises, 2, (4, 5)), [noise.field(2, (4, 5)) for noise in noises])
