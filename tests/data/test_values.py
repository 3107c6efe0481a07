"""Units, gains, rare values and gaps, on their way to the model and back into files."""

import numpy as np
import pytest
import rasterio
import scans
import tifffile
from PIL import Image
from scans import read_geotiff, read_nifti, smooth
from stand_in import Fake, copied, fitted
from tiny import picture

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.domain import Domain
from bbdm_jax.formats.pixels import missing_in
from bbdm_jax.formats.scan import Scan, read_image

LOWEST = float(np.finfo(np.float32).min)


def head(seed):
    return np.pad(smooth(seed=seed, dtype=np.float32), ((0, 0), (4, 4), (4, 4)))


@pytest.fixture
def mri_to_ct(tmp_path):
    for k, gain in enumerate([1, 50, 0.5, 2]):
        scans.nifti(tmp_path / f"mr/{k}.nii", head(k) * gain)
        scans.nifti(tmp_path / f"ct/{k}.nii", (head(k) * (1 + k) - 1000).astype(np.int16))
    return tmp_path / "mr", tmp_path / "ct"


def test_mri_is_scaled_scan_by_scan_and_ct_keeps_its_units(tmp_path, mri_to_ct, caplog):
    model = fitted(*mri_to_ct, holdout=0)
    assert not model.run.target.levels and model.run.target.low == (-1000,)
    for name, gain in {"same": 1, "dim": 1e-3, "bright": 300}.items():
        scans.nifti(tmp_path / f"new/{name}.nii", head(9) * gain)
    caplog.clear()
    same, *others = map(read_nifti, sorted(copied(tmp_path / "new", tmp_path / "out", model).glob("*.gz")))
    assert np.ptp(same) > 2000 and np.abs(np.subtract(others, same)).max() <= 1 and not caplog.text


def test_the_scaling_can_be_chosen(mri_to_ct, caplog):
    chosen = fitted(*mri_to_ct, source_scale="dataset", target_scale="scan").run
    assert chosen.target.levels and not chosen.source.levels
    assert not fitted(*mri_to_ct[::-1]).run.source.levels
    assert not fitted(*mri_to_ct, reading=1).run.source.levels


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_rare_bright_beads_are_data(tmp_path, dtype):
    for k in range(3):
        values = smooth((96, 96), k, high=300, dtype=dtype)
        values[40, 40 + k] = 20_000 * (k + 1)
        tifffile.imwrite(scans.placed(tmp_path / f"in/{k}.tif"), values)
    model = fitted(tmp_path / "in", holdout=0)
    output = tifffile.imread(copied(tmp_path / "in", tmp_path / "out", model) / "2.tif")
    np.testing.assert_allclose(output, values, rtol=1e-4)
    assert np.ptp(model.run.source.to_model(values[:30], "")) > 0.25


@pytest.mark.parametrize(("gain", "words"), [(30, "far outside"), (0.01, "a sliver")])
def test_an_input_in_other_units_is_warned_of(tmp_path, caplog, gain, words):
    scans.geotiff(tmp_path / "in/a.tif", bands := smooth((1, 16, 16), low=0, dtype=np.float32))
    scans.geotiff(tmp_path / "new/b.tif", bands * gain)
    copied(tmp_path / "new", tmp_path / "out", fitted(tmp_path / "in"))
    assert "b.tif" in caplog.text and words in caplog.text


@pytest.mark.parametrize(
    ("dtype", "nodata", "declared"),
    [
        ("f4", -9999, True),
        ("f4", LOWEST, True),
        ("f4", np.nan, True),
        ("f4", np.nan, False),
        ("f4", LOWEST, False),
        ("i2", -32768, True),
        ("u2", 0, True),
        ("u1", 255, True),
    ],
)
def test_nodata_stays_out_of_the_scaling_and_comes_back(tmp_path, dtype, nodata, declared):
    bands = smooth((2, 16, 16), low=100, high=200, dtype=dtype)
    bands[:, :5] = nodata
    scans.geotiff(tmp_path / "in/a.tif", bands, nodata=nodata if declared else None)
    model = fitted(tmp_path / "in")
    assert dtype == "u1" or 100 <= min(model.run.source.low) < max(model.run.source.high) <= 200
    output = read_geotiff(copied(tmp_path / "in", tmp_path / "out", model) / "a.tif")
    assert output.mask[:, :5].all() and not output.mask[:, 5:].any()
    np.testing.assert_allclose(output[:, 5:], bands[:, 5:], atol=1e-3)


def test_a_gap_on_either_side_is_left_out_of_the_example(tmp_path):
    source, target = smooth((1, 16, 16), dtype="f4"), smooth((1, 16, 16), seed=1, dtype="f4")
    source[:, :5], target[:, :, :3] = np.nan, np.nan
    scans.geotiff(tmp_path / "a/x.tif", source)
    scans.geotiff(tmp_path / "b/x.tif", target)
    given, wanted = fitted(tmp_path / "a", tmp_path / "b").run.held_out()[1].load_whole(0)
    assert np.isfinite(given).all() and (np.isnan(wanted[..., 0]) == np.isnan(source + target)[0]).all()


def with_a_mask_band(path, bands, valid, **options):
    with rasterio.open(scans.geotiff(path, np.where(valid, bands, 30_000), **options), "r+") as file:
        file.write_mask(valid)
        if options:
            file.build_overviews([2])


@pytest.mark.parametrize("options", [{}, {"tiled": True, "blockxsize": 16, "blockysize": 16}])
@pytest.mark.parametrize(("count", "dtype"), [(1, "int16"), (3, "uint16"), (2, "float32")])
def test_what_a_mask_band_hides_holds_no_data(tmp_path, count, dtype, options):
    bands, valid = smooth((count, 40, 36), dtype=dtype), np.tri(40, 36, 5, dtype=bool)
    with_a_mask_band(tmp_path / "in/a.tif", bands, valid, **options)
    model = fitted(tmp_path / "in")
    assert max(model.run.source.high) <= 1100
    part = Scan(str(tmp_path / "in/a.tif")).read(y=slice(7, 30), x=slice(14, 35))
    np.testing.assert_array_equal(missing_in(part)[0], ~valid[7:30, 14:35])
    with_a_mask_band(tmp_path / "in/beyond.tif", bands, np.zeros_like(valid), **options)
    output, beyond = map(read_geotiff, sorted(copied(tmp_path / "in", tmp_path / "out", model).glob("*.tif")))
    assert (output.mask == ~valid).all() and np.abs(output - 1.0 * bands).max() <= 1 and beyond.mask.all()


@pytest.mark.parametrize("keys", [{"reading": 2}, {"nodata": "none"}])
def test_a_mask_band_that_is_not_read_is_warned_of(tmp_path, caplog, keys):
    with_a_mask_band(tmp_path / "in/a.tif", smooth((1, 16, 16)), np.tri(16, dtype=bool))
    assert fitted(tmp_path / "in", **keys).run.source.high == (30_000,)
    assert "a.tif has a mask band" in caplog.text


def test_nodata_can_be_named_and_a_tile_may_hold_nothing_else(tmp_path):
    bands = smooth((1, 16, 16))
    bands[:, :5] = -1
    scans.geotiff(tmp_path / "in/a.tif", bands)
    model = fitted(tmp_path / "in", nodata="-1")
    scans.geotiff(tmp_path / "in/b.tif", np.full_like(bands, -1))
    output = copied(tmp_path / "in", tmp_path / "out", model)
    assert [read_geotiff(output / name).mask.sum() for name in ("a.tif", "b.tif")] == [80, 256]
    with rasterio.open(output / "a.tif") as file:
        assert file.nodata == -1


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_what_a_mask_leaves_out_is_no_data(tmp_path, caplog, dtype):
    values, mask = smooth(dtype=dtype), np.ones((5, 12, 14), np.uint8)
    values[:, :3], mask[:, :3] = 30_000, 0
    scans.nifti(tmp_path / "in/a.nii", values)
    place = str(scans.nifti(tmp_path / "masks/a_body.nii", mask).parent)
    model = fitted(tmp_path / "in", mask=place)
    output = read_nifti(copied(tmp_path / "in", tmp_path / "out", model, mask=place) / "a.nii.gz")
    assert model.run.target.high[0] <= 1100 and ("cannot mark" in caplog.text) == (dtype == np.int16)
    np.testing.assert_allclose(output[:, 3:], values[:, 3:], atol=1e-2)
    np.testing.assert_array_equal(output[:, :3], np.nan if dtype == np.float32 else model.run.target.low[0])
    copied(tmp_path / "in", tmp_path / "bare", model)
    assert "Pass --mask" in caplog.text


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_the_depth_of_deeper_pictures_is_decided_once_for_a_job(tmp_path, caplog, bits):
    pictures = {"bright": picture(0, (8, 12)) | 128, "dark": picture(1, (8, 12)) // 32}
    for name, values in pictures.items():
        deep = values[..., 0].astype(np.uint16) << bits - 8
        Image.fromarray(deep).save(scans.placed(tmp_path / f"in/{name}.png"))
    output = copied(tmp_path / "in", tmp_path / "out", Fake())
    assert caplog.text.count(f"read as {bits}-bit") == 1
    for name, values in pictures.items():
        np.testing.assert_array_equal(read_image(output / f"{name}.png")[..., 0], values[..., 0])
    earlier = copied(
        tmp_path / "in", tmp_path / "earlier", Fake(DataSettings(size="8x12", fit="resize", reading=1))
    )
    assert read_image(earlier / "bright.png").max() < 64 and "read as 16-bit" in caplog.text


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16", "uint32", "int32"])
def test_whole_numbers_reach_both_ends_of_their_type_and_stop_there(dtype):
    limits = np.iinfo(dtype)
    domain = Domain(1, dtype, "tiff", (float(limits.min),), (float(limits.max),))
    stored = domain.from_model(np.array([[-3], [-1], [1], [3]], np.float32))
    assert stored.ravel().tolist() == [limits.min, limits.min, limits.max, limits.max]
