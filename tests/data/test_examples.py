"""Value scaling, sizes, crops and derived tasks."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image
from stand_in import surveyed

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import tasks
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples, prepare_source
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.data.sheets import save_sheet
from bbdm_jax.errors import UserError

RNG = np.random.default_rng(0)


@dataclass
class Arrays:
    pairs: list

    def __len__(self):
        return len(self.pairs)

    def name(self, i):
        return f"pair{i}"

    def read(self, i):
        return self.pairs[i]

    def fingerprint(self):
        return "arrays"


def examples(pairs, **keys):
    pairs = Pairs.of_records(Arrays([pair if isinstance(pair, tuple) else (pair, pair) for pair in pairs]))
    return Examples(pairs, *surveyed(Dataset(pairs, pairs, pairs, "arrays", "val"), DataSettings(**keys)))


def noise(*shape, low=0, high=256, dtype=np.uint8):
    return RNG.uniform(low, high, shape).astype(dtype)


def test_twelve_bit_grey_to_float_colour_keeps_size_and_values():
    target = noise(100, 140, 3, high=1, dtype=np.float32) * np.float32([1e-3, 1, 500])
    source = noise(100, 140, 1, high=4096, dtype=np.uint16)
    made = examples([(source, target)])
    assert (made.spec.size, made.spec.fit) == ("100x140", "resize")
    assert (made.source.format, made.target.format) == ("png", "tiff")
    x, y = made.load(0)
    for image in (x, y):
        assert image.dtype == np.float32
        np.testing.assert_allclose([image.min((0, 1)), -image.max((0, 1))], -1, atol=1e-5)
    np.testing.assert_array_equal(made.source.from_model(x), source)
    assert (np.abs(made.target.from_model(y) - target) <= 1e-6 * target.max((0, 1))).all()
    assert Domain.from_json(json.loads(json.dumps(made.target.to_json()))) == made.target


def test_a_hot_pixel_is_kept_and_does_not_take_the_range():
    ct = noise(128, 128, 1, low=-1024, high=3072, dtype=np.int16)
    hot = ct.copy()
    hot[0, 0] = 32767
    made = examples([ct, hot])
    x, _ = made.load(0)
    assert np.ptp(x) > 2 / 3 and made.load(1)[0].max() == pytest.approx(1)
    for i, image in enumerate((ct, hot)):
        np.testing.assert_array_equal(made.source.from_model(made.load(i)[0]), image)


def test_constant_and_sparse_images_scale_finitely():
    spot = np.zeros((64, 64, 2), np.float32)
    spot[3, 3, 0] = 900
    x, _ = examples([spot]).load(0)
    assert x[3, 3].tolist() == [1, -1] and x[0, 0].tolist() == [-1, -1]


def test_outputs_saturate_instead_of_wrapping():
    assert Domain.eight_bit(1).from_model(np.float32([[[-3], [3]]])).ravel().tolist() == [0, 255]


def test_mixed_pictures_share_an_eight_bit_domain():
    rgb = noise(8, 8, 3)
    made = examples([rgb, rgb[..., :1], rgb * np.uint16(257)])
    assert made.source == Domain.eight_bit(3)
    np.testing.assert_array_equal(made.load(0)[0], made.load(2)[0])


def test_images_that_cannot_share_a_domain_are_named():
    with pytest.raises(UserError, match=r"differ in channels.*pair1 has 6"):
        examples([noise(8, 8, 3), noise(8, 8, 6)])
    twelve_bit = noise(8, 8, 1, high=4096, dtype=np.uint16)
    with pytest.raises(UserError, match=r"differ in number type.*pair1 is uint16"):
        examples([noise(8, 8, 1), twelve_bit])
    domain = examples([twelve_bit]).source
    with pytest.raises(UserError, match=r"x\.png is 8-bit"):
        domain.to_model(noise(8, 8), "x.png")
    with pytest.raises(UserError, match=r"x\.png has 5 channel"):
        domain.to_model(noise(8, 8, 5, dtype=np.uint16), "x.png")
    with pytest.raises(UserError, match=r"x\.png holds int16 values from -"):
        Domain.eight_bit().to_model(noise(8, 8, low=-1000, high=1000, dtype=np.int16), "x.png")


@pytest.mark.parametrize(
    "shapes, keys, size, fit",
    [
        ([(256, 256)], {}, "256", "resize"),
        ([(600, 800)], {}, "256", "crop"),
        ([(70, 90), (100, 70)], {}, "64", "crop"),
        ([(600, 800)], {"fit": "resize"}, "192x256", "resize"),
        ([(70, 90), (100, 70)], {"size": "32x48"}, "32x48", "resize"),
    ],
)
def test_size_and_fit_suit_the_images(shapes, keys, size, fit):
    made = examples([noise(*shape, 1) for shape in shapes], **keys)
    assert (made.spec.size, made.spec.fit) == (size, fit)


def test_resizing_is_pillows_bilinear_and_labels_are_never_blended():
    photo, classes = noise(50, 70, 3), RNG.choice(np.uint8([0, 7, 18]), (50, 70, 1))
    made = examples([(classes, photo)], size="16x24", labels="source")
    x, y = made.load(0)
    expected = np.asarray(Image.fromarray(photo).resize((24, 16), Image.Resampling.BILINEAR))
    np.testing.assert_allclose(made.target.to_units(y), expected, atol=1.01)
    np.testing.assert_allclose(np.unique(made.source.to_units(x)), [0, 7, 18], atol=1e-4)
    assert np.ptp(x) > 1


def test_crops_and_flips_are_paired_and_small_images_are_kept():
    image, small = noise(40, 50, 1), noise(5, 30, 1)
    made = examples([(image, 255 - image), small], size="16", fit="crop")
    crops = [made.load(0, flip=True, rng=np.random.default_rng(k)) for k in range(4)]
    for x, y in crops:
        np.testing.assert_allclose(x, -y, atol=1e-6)
    assert len({x.tobytes() for x, _ in crops}) == 4
    np.testing.assert_array_equal(made.source.from_model(made.load(0)[0]), image[12:28, 17:33])
    np.testing.assert_array_equal(made.load(0, flip=True)[0], made.load(0)[0][:, ::-1])
    assert made.load(1)[0].shape == (16, 16, 1) and made.load_whole(1)[0].shape == (5, 30, 1)


def test_a_pair_of_two_sizes_resizes_but_does_not_crop():
    pairs = [(noise(8, 8, 1), noise(16, 16, 1))]
    assert [x.shape for x in examples(pairs).load(0)] == [(16, 16, 1)] * 2
    with pytest.raises(UserError, match=r"pair0 is 8x8 but .* is 16x16"):
        examples(pairs, fit="crop")


def test_colorization_derives_the_same_grey_in_training_and_sampling():
    photo = noise(16, 16, 3)
    made = examples([photo], task="colorization")
    x, y = made.load(0)
    grey = np.asarray(Image.fromarray(photo).convert("L"))
    np.testing.assert_allclose(made.source.to_units(x), np.dstack([grey] * 3), atol=0.51)
    np.testing.assert_array_equal(made.target.from_model(y), photo)
    np.testing.assert_array_equal(prepare_source(photo, "x", made.spec, made.source), x)
    with pytest.raises(UserError, match="needs RGB"):
        examples([photo[..., :1]], task="colorization")


@pytest.mark.parametrize("shape", [(2, 2), (3, 5), (7, 7), (64, 64), (100, 140), (9, 500), (500, 1), (1, 9)])
def test_a_hole_covers_a_quarter_to_a_half(shape):
    for _ in range(100):
        covered = np.zeros(shape)
        covered[tasks.hole(*shape, RNG)] = 1
        assert 0.25 <= covered.mean() <= 0.5


def test_holes_are_fresh_in_training_and_fixed_by_name_otherwise():
    photo = noise(32, 32, 3)
    made = examples([photo, photo], task="inpainting")
    fixed, target = made.load(0)
    assert ((fixed == target) | (fixed == 0)).all() and (target != 0).all()
    np.testing.assert_array_equal(made.load_whole(0)[0], fixed)
    others = [made.load(1)[0], made.load(0, rng=RNG)[0], made.load(0, rng=RNG)[0]]
    assert len({x.tobytes() for x in [fixed, *others]}) == 4


def test_the_fingerprint_follows_preprocessing():
    pairs = [noise(16, 16, 3)]
    variants = [{}, {"size": "8"}, {"fit": "crop"}, {"task": "colorization"}, {"labels": "source"}]
    assert len({examples(pairs, **keys).fingerprint() for keys in variants * 2}) == len(variants)


def test_shapes_are_repeatable_outlines_and_vivid_fills(tmp_path):
    dataset = open_dataset(DataSettings(dataset="shapes"))
    sources, targets = (np.stack(side) for side in zip(*map(dataset.test.read, range(16)), strict=True))
    np.testing.assert_array_equal(
        open_dataset(DataSettings(dataset="shapes", reverse=True)).test.read(3)[0], targets[3]
    )
    assert sources.shape == (16, 32, 32, 3) and np.ptp(sources, axis=-1).max() == 0
    assert ((np.ptp(targets, axis=-1) > 150).mean((1, 2)) > 0.07).all()
    assert (dataset.train.read(3)[1] != targets[3]).any()
    save_sheet(tmp_path / "new/sheet.png", {"source": sources[:2], "target": targets[:2]})
    sheet = np.asarray(Image.open(tmp_path / "new/sheet.png"))
    np.testing.assert_array_equal(sheet[122:218:3, 104:200:3], targets[1])
