"""GeoTIFF and JPEG 2000 as satellites and GIS programs write them."""

import instruments
import numpy as np
import pytest
import rasterio
import scans
import tifffile
from rasterio.control import GroundControlPoint
from scans import UTM, smooth
from stand_in import copied, fitted, paired

from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.listing import sort_out
from bbdm_jax.formats.pixels import missing_in
from bbdm_jax.formats.scan import Scan

BAND = smooth((1, 32, 32), dtype=np.uint16)


def changed(path, **attributes):
    with rasterio.open(path, "r+") as file:
        for name, value in attributes.items():
            setattr(file, name, value)
    return path


def test_scale_and_offset_give_the_units_of_inputs_and_outputs(tmp_path):
    changed(scans.geotiff(tmp_path / "in/a.tif", BAND), scales=[1e-4], offsets=[0.01])
    changed(scans.geotiff(tmp_path / "in/b.tif", 2 * BAND), scales=[5e-5], offsets=[0.01])
    output = copied(tmp_path / "in", tmp_path / "out")
    for name in "ab":
        with rasterio.open(output / f"{name}.tif") as file:
            np.testing.assert_allclose(
                file.read() * file.scales + file.offsets, BAND * 1e-4 + 0.01, atol=1e-6
            )
    earlier = Scan(f"{tmp_path}/in/a.tif", Reading(version=3))
    assert (earlier.read()[..., 0] == BAND).all() and "scale" in earlier.header.guess


@pytest.mark.parametrize(("declared", "named"), [(255, "auto"), (None, "255")])
def test_a_palettes_nodata_is_a_class_and_not_a_colour(tmp_path, declared, named):
    classes = np.uint8([[[10, 70, 255]] * 4])
    with rasterio.open(path := scans.geotiff(tmp_path / "a.tif", classes, nodata=declared), "r+") as file:
        file.write_colormap(1, {10: (0, 99, 0), 70: (255, 255, 255), 255: (0, 0, 0)})
    found = Scan(str(path), Reading(nodata=named)).read()
    assert missing_in(found)[0, 0].tolist() == [False, False, True] and found[0, 0, 1].tolist() == [255] * 3


def test_sidecars_are_no_images_and_a_world_file_gives_the_place(tmp_path):
    tifffile.imwrite(scans.placed(tmp_path / "in/world.tif"), BAND[0])
    (tmp_path / "in/world.tfw").write_text("10\n0\n0\n-10\n500005\n4099995\n")
    options = {"GDAL_TIFF_INTERNAL_MASK": False, "TIFF_USE_OVR": True}
    with rasterio.Env(**options), rasterio.open(scans.geotiff(tmp_path / "in/a.tif", BAND), "r+") as file:
        file.write_mask(np.tri(32, dtype=bool))
        file.build_overviews([2])
    assert {".msk", ".ovr"} <= {file.suffix for file in (tmp_path / "in").iterdir()}
    assert sort_out(f"{tmp_path}/in") == (["a.tif", "world.tif"], [])
    output = copied(tmp_path / "in", tmp_path / "out")
    np.testing.assert_array_equal(scans.read_geotiff(output / "a.tif").mask[0], ~np.tri(32, dtype=bool))
    with rasterio.open(output / "world.tif") as file:
        assert file.transform == UTM
    source, target = paired(tmp_path / "in/world.tif", scans.geotiff(tmp_path / "b.tif", BAND))
    np.testing.assert_array_equal(source, target)


def test_a_mask_that_merely_ends_like_a_sidecar_is_an_image(tmp_path):
    tifffile.imwrite(tmp_path / "a.msk", BAND[0])
    assert sort_out(str(tmp_path)) == (["a.msk"], [])


def by_control_points(path, flipped=False):
    corners = [(row, column) for row in (0, 32) for column in (0, 32)]
    points = [GroundControlPoint(32 - r if flipped else r, c, *(UTM @ (c, r))) for r, c in corners]
    return scans.geotiff(path, BAND[:, ::-1] if flipped else BAND, None, gcps=points)


def test_control_points_pair_only_with_the_same_and_are_kept(tmp_path):
    source = by_control_points(tmp_path / "in/a.tif")
    np.testing.assert_array_equal(*paired(source, by_control_points(tmp_path / "same.tif")))
    for other in (
        by_control_points(tmp_path / "b.tif", flipped=True),
        scans.geotiff(tmp_path / "c.tif", BAND),
    ):
        with pytest.raises(UserError, match=r"control points.*gdalwarp"):
            paired(source, other)
    with (
        rasterio.open(copied(source.parent, tmp_path / "out") / "a.tif") as new,
        rasterio.open(source) as old,
    ):
        assert repr(new.gcps) == repr(old.gcps)


def test_crss_without_a_code_are_told_apart_and_written_whatever_their_names(tmp_path):
    one, other = (scans.geotiff(tmp_path / f"{n}.tif", BAND, crs=f"ESRI:{n}") for n in (54009, 54012))
    with pytest.raises(UserError, match="Reproject"):
        paired(one, other)
    local = rasterio.CRS.from_wkt('LOCAL_CS["Réseau local",UNIT["metre",1]]')
    for k, crs in enumerate([local, rasterio.CRS.from_string("ESRI:54009")]):
        source = scans.geotiff(tmp_path / f"in{k}/a.tif", BAND, crs=crs)
        with (
            rasterio.open(copied(source.parent, tmp_path / f"out{k}") / "a.tif") as new,
            rasterio.open(source) as old,
        ):
            assert new.crs.to_wkt() == old.crs.to_wkt()


def test_sentinels_bands_pair_by_their_place_and_come_back_as_geotiff(tmp_path):
    fine, coarse = (
        np.tile(np.arange(32, dtype=np.uint16) * 2 + 1, (1, 32, 1)),
        np.arange(16, dtype=np.uint16) * 4 + 2,
    )
    source = instruments.jpeg2000(
        scans.placed(tmp_path / "in/B04.jp2"), fine, crs="EPSG:32633", transform=UTM
    )
    place = {"crs": "EPSG:32633", "transform": UTM @ rasterio.Affine.scale(2)}
    target = instruments.jpeg2000(tmp_path / "B11.jp2", np.tile(coarse, (1, 16, 1)), **place)
    np.testing.assert_array_equal(*(side[:, 1:-1] for side in paired(source, target)))
    with rasterio.open(copied(source.parent, tmp_path / "out", fitted(source)) / "B04.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:32633", UTM) and (file.read() == fine).all()


def test_earlier_runs_keep_their_jpeg_decoder(tmp_path):
    bands = np.random.default_rng(0).integers(256, size=(3, 32, 32), dtype=np.uint8)
    path = scans.geotiff(tmp_path / "a.tif", bands, compress="jpeg", photometric="ycbcr")
    np.testing.assert_array_equal(Scan(str(path), Reading(version=3)).read()[0], tifffile.imread(path))


def test_a_name_that_gdal_cannot_spell_is_read_all_the_same(tmp_path):
    path = scans.geotiff(tmp_path / "a.tif", BAND).rename(tmp_path / "caf\udce9.tif")
    assert (Scan(str(path)).read()[..., 0] == BAND).all() and Scan(str(path)).geometry.space == "EPSG:32633"
