"""Files as ImageJ, Micro-Manager, OME-Zarr and microscopes' own programs write them."""

import json

import instruments
import mrcfile
import numpy as np
import pytest
import scans
import tifffile
import zarr
from scans import smooth
from stand_in import copied, fitted, paired

from bbdm_jax.data.pairing import places
from bbdm_jax.errors import UserError
from bbdm_jax.formats.format import Reading
from bbdm_jax.formats.scan import Scan

STACK = smooth((3, 2, 12, 14), dtype=np.uint16)  # ZCYX


@pytest.mark.parametrize("marks", [{"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("table", ["palette", "miniswhite"])
def test_a_display_table_changes_no_value(tmp_path, marks, table):
    blue = np.uint16([[0], [0], [257]]) * np.arange(256, dtype=np.uint16)
    values, options = np.full((4, 4), 118, np.uint8), {"colormap": blue} if table == "palette" else {}
    tifffile.imwrite(path := tmp_path / "a.tif", values, **marks, **options)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(tifffile.PHOTOMETRIC[table.upper()])
    assert Scan(str(path)).read()[0, 0, 0].tolist() == [118]
    assert Scan(str(path), Reading(version=3)).read()[0, 0, 0].tolist() in ([0, 0, 118], [137])


@pytest.mark.parametrize("unit", ["µm".encode(), "µm".encode("latin-1"), rb"\u00B5m", b"micron"])
def test_imagejs_micrometres_are_read_and_written_however_they_are_spelt(tmp_path, unit):
    description = b"ImageJ=1.54f\nunit=" + unit + b"\n"
    path = scans.placed(tmp_path / "in/a.tif")
    tifffile.imwrite(path, STACK[0, 0], description=description, metadata=None, resolution=(5, 5))
    for file in (path, copied(path.parent, tmp_path / "out") / "a.tif"):
        assert Scan(str(file)).geometry.spacing[1:] == pytest.approx((2e-4, 2e-4))


def ome_set(folder, images, metadata_in):
    """`images` has for each image its files' names, with the planes of STACK in each."""
    names = [name for files in images for name in files]
    uuids = {name: f"urn:uuid:{k}" for k, name in enumerate([*names, "run.companion.ome"])}
    body = "".join(
        f'<Image ID="Image:{k}"><Pixels ID="Pixels:{k}" DimensionOrder="XYCZT" Type="uint16" SizeX="14" '
        'SizeY="12" SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeX="0.3" PhysicalSizeY="0.3">'
        + "".join(
            f'<TiffData IFD="{ifd}" FirstZ="{z}" FirstC="{c}">'
            f'<UUID FileName="{name}">{uuids[name]}</UUID></TiffData>'
            for name, planes in files.items()
            for ifd, (z, c) in enumerate(planes)
        )
        + "</Pixels></Image>"
        for k, files in enumerate(images)
    )

    def xml(name):
        inner = (
            body if metadata_in in (name, None) else f'<BinaryOnly MetadataFile="{metadata_in}" UUID="x"/>'
        )
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<OME xmlns="{schema}" UUID="{uuids[name]}">{inner}</OME>'

    folder.mkdir(exist_ok=True)
    for k, files in enumerate(images):
        for name, planes in files.items():
            values = np.stack([STACK[plane] + k for plane in planes])
            tifffile.imwrite(
                folder / name, values, description=xml(name), metadata=None, photometric="minisblack"
            )
    if metadata_in == "run.companion.ome":
        (folder / metadata_in).write_text(xml(metadata_in))
    return folder


@pytest.mark.parametrize("metadata_in", [None, "run.companion.ome", "p0_c0.ome.tif"])
@pytest.mark.parametrize("by_channel", [False, True])
def test_each_image_of_an_ome_set_is_read_once_and_whole(tmp_path, caplog, metadata_in, by_channel):
    planes = list(np.ndindex(3, 2))
    parts = [planes[::2], planes[1::2]] if by_channel else [planes]
    images = [{f"p{p}_c{c}.ome.tif": own for c, own in enumerate(parts)} for p in range(2)]
    for place in (ome_set(tmp_path, images, metadata_in), tmp_path / "*.ome.tif"):
        found = places.find(str(place), "--source")
        assert [one.name for one in found] == ["p0_c0.ome", "p1_c0.ome"] and not caplog.text
    for k, one in enumerate(found):
        np.testing.assert_array_equal(Scan(one.path).read(), np.moveaxis(STACK, 1, -1) + k)
        assert Scan(one.path).geometry.spacing[2] == pytest.approx(3e-4)
    if by_channel:
        with pytest.raises(UserError, match=r"part of the image that starts in p1_c0.*source_channels"):
            Scan(f"{tmp_path}/p1_c1.ome.tif").read()
        (tmp_path / "p1_c1.ome.tif").unlink()
        with pytest.raises(UserError, match=r"lacks 3 of its 6 planes.*other files"):
            Scan(found[1].path).read()


def test_a_renamed_ome_tiff_is_still_whole_and_a_set_without_its_first_file_is_not_dropped(tmp_path):
    planes = list(np.ndindex(3, 2))
    path = ome_set(tmp_path / "a", [{"old.ome.tif": planes}], None) / "old.ome.tif"
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(' UUID="urn:uuid:0"', ""))
    np.testing.assert_array_equal(
        Scan(str(path.rename(tmp_path / "new.ome.tif"))).read(), np.moveaxis(STACK, 1, -1)
    )
    folder = ome_set(tmp_path / "b", [{"c0.ome.tif": planes[::2], "c1.ome.tif": planes[1::2]}], None)
    (folder / "c0.ome.tif").unlink()
    (found,) = places.find(str(folder), "--source")
    with pytest.raises(UserError, match="lacks 3 of its 6 planes"):
        Scan(found.path).read()


def test_planes_that_were_never_acquired_are_not_zeros(tmp_path):
    path = scans.ome_tiff(tmp_path / "a.ome.tif", STACK[:, 0])
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="1"', 'SizeT="4"').encode())
    stopped = instruments.czi(tmp_path / "a.czi", STACK, "ZCYX", skip=[(2, 1)])
    for file in (path, stopped, instruments.nd2(tmp_path / "a.nd2", STACK, "ZCYX", frames=2)):
        with pytest.raises(UserError, match=r"lacks \d+ of its \d+ planes"):
            Scan(str(file)).read()


def test_an_imagej_stack_with_fewer_planes_than_it_declares_says_so(tmp_path):
    description = "ImageJ=1\nimages=999999999\nslices=999999999\n"
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, 0], description=description, metadata=None)
    assert "999,999,999 planes, but holds 1" in Scan(f"{tmp_path}/a.tif").header.guess


def shifted_zarr(path, values, scale, shift, unit=None):
    axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in "YX"]
    transforms = [
        {"type": "scale", "scale": [scale] * 2},
        {"type": "translation", "translation": [shift] * 2},
    ]
    multiscale = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": transforms}]}
    zarr.create_group(path, attributes={"ome": {"multiscales": [multiscale]}}).create_array("0", data=values)
    return path


def test_ome_zarrs_pair_by_scale_and_translation(tmp_path):
    ramp = np.tile(np.arange(16, dtype=np.float32), (16, 1))
    source = shifted_zarr(tmp_path / "a.zarr", ramp, 1, 0, "micrometer")
    first, second = paired(
        source, shifted_zarr(tmp_path / "b.zarr", 4 + 2 * ramp[:6, :6], 2000, 4000, "nanometer")
    )
    assert second.mask[:3].all() and not second.mask[4:15, 4:15].any()
    np.testing.assert_allclose(second[4:15, 4:15], first[4:15, 4:15], atol=1e-5)
    np.testing.assert_array_equal(*paired(source, shifted_zarr(tmp_path / "c.zarr", ramp, 3, 0)))


def test_a_lone_planes_depth_never_resamples_time(tmp_path):
    for name, depth in (("a", 1.0), ("b", 3.0)):
        group = zarr.open_group(scans.ome_zarr(tmp_path / f"{name}.zarr", STACK[:, :1], "tzyx", version=2))
        described = group.attrs["multiscales"]
        described[0]["datasets"][0]["coordinateTransformations"][1]["translation"][1] = depth
        group.attrs["multiscales"] = described
    np.testing.assert_array_equal(*paired(tmp_path / "a.zarr", tmp_path / "b.zarr"))


def test_an_ome_zarr_output_has_ngffs_order_and_names_its_dimensions(tmp_path):
    source = scans.ome_zarr(tmp_path / "in/a.zarr", STACK[:, 0])
    model = fitted(source, scans.imagej(tmp_path / "a.tif", STACK, "ZCYX"))
    model.translate = lambda sources, *given, **more: sources[:, None].repeat(2, -1)
    group = zarr.open_group(copied(source.parent, tmp_path / "out", model) / "a.zarr", mode="r")
    assert [axis["name"] for axis in group.attrs["ome"]["multiscales"][0]["axes"]] == list("czyx")
    assert (group["0"].shape, group["0"].metadata.dimension_names) == ((2, 3, 12, 14), tuple("czyx"))
    capitals = shifted_zarr(tmp_path / "caps/a.zarr", STACK[0, 0], 1, 0)
    output = copied(capitals.parent, tmp_path / "out2")
    assert zarr.open_array(output / "a.zarr/0", mode="r").metadata.dimension_names == ("Y", "X")


@pytest.mark.parametrize("field", ["compressor", "filters"])
def test_a_zarr_never_runs_a_pickle(tmp_path, field):
    zarr.create_array(path := tmp_path / "a.zarr", data=STACK[0, 0], zarr_format=2, compressors=None)
    codec, described = {"id": "pickle"}, json.loads((path / ".zarray").read_text())
    (path / ".zarray").write_text(
        json.dumps(described | {field: codec if field == "compressor" else [codec]})
    )
    (path / "0.0").write_bytes(f"cos\nmkdir\n(V{tmp_path}/ran\ntR.".encode())
    with pytest.raises(UserError, match="pickle"):
        Scan(str(path)).read()
    assert not (tmp_path / "ran").exists()


SPACED = {
    "a.ome.tif": lambda path, x: tifffile.imwrite(
        path, STACK[0, 0], metadata={"PhysicalSizeX": 1000 * x, "PhysicalSizeXUnit": "nm"}
    ),
    "a.tif": lambda path, x: tifffile.imwrite(
        path, STACK[0, 0], imagej=True, resolution=(1 / x, 1 / x), metadata={"unit": "um"}
    ),
    "a.tiff": lambda path, x: tifffile.imwrite(
        path, STACK[0, 0], resolution=(1e4 / x,) * 2, resolutionunit="centimeter"
    ),
    "a.mrc": lambda path, x: instruments.mrc(path, STACK[0, 0], 1e4 * x),
    "a.zarr": lambda path, x: shifted_zarr(path, STACK[0, 0], x, 0, "micrometer"),
}


@pytest.mark.parametrize("name", SPACED)
@pytest.mark.parametrize(("microns", "differs"), [(0.25, False), (0.4, True)])
def test_spacings_that_differ_are_never_paired_in_silence(tmp_path, caplog, name, microns, differs):
    SPACED[name](tmp_path / name, microns)
    paired(instruments.czi(tmp_path / "b.czi", STACK[0, 0], "YX"), tmp_path / name)
    assert ("spacing of 0.25" in caplog.text and "0.4 µm" in caplog.text) == differs


@pytest.mark.parametrize("name", SPACED)
@pytest.mark.parametrize(("microns", "differs"), [(0.28, False), (0.4, True)])
def test_an_input_at_another_magnification_gets_a_warning(tmp_path, caplog, name, microns, differs):
    model = fitted(instruments.czi(tmp_path / "b.czi", STACK[0, 0], "YX"), holdout=0)
    SPACED[name](tmp_path / name, microns)
    copied(tmp_path / name, tmp_path / "out", model)
    assert ("was trained on 0.00025" in caplog.text) == differs


@pytest.mark.parametrize("name", ["czi", "nd2", "lif"])
def test_a_microscopes_output_is_ome_tiff_with_its_axes_and_spacing(tmp_path, name):
    values = np.stack([STACK, STACK + 5])
    instruments.WRITERS[name](scans.placed(tmp_path / f"in/a.{name}"), values, "TZCYX")
    with tifffile.TiffFile(copied(tmp_path / "in", tmp_path / "out") / "a.tif") as file:
        assert file.series[0].axes == "TZCYX" and (file.asarray() == values).all()
        assert 'PhysicalSizeZ="1.5"' in file.ome_metadata and 'PhysicalSizeX="0.25"' in file.ome_metadata


def test_an_mrc_output_keeps_its_voxel_size(tmp_path):
    instruments.mrc(scans.placed(tmp_path / "in/a.mrc"), STACK[:, 0])
    with mrcfile.open(output := copied(tmp_path / "in", tmp_path / "out") / "a.mrc") as file:
        assert file.voxel_size.item() == (2, 3, 4) and (file.data == STACK[:, 0]).all()
    assert mrcfile.validate(output)


SEVERAL = {
    "czi": (lambda path: instruments.czi(path, np.stack([STACK[0, 0], STACK[0, 0] + 1]), "PYX"), "0", "1"),
    "nd2": (lambda path: instruments.nd2(path, np.stack([STACK[0, 0], STACK[0, 0] + 1]), "PYX"), "0", "1"),
    "lif": (lambda path: instruments.lif(path, STACK[0, 0], "YX", ("low", "high")), "low", "high"),
    "LIF": (
        lambda path: instruments.lif(path, np.stack([STACK[0, 0], STACK[0, 0] + 1]), "MYX", ["a"]),
        *("a/0", "a/1"),
    ),
    "npz": (lambda path: instruments.npz(path, X=STACK[0, 0], Y=STACK[0, 0] + 1), "X", "Y"),
}


@pytest.mark.parametrize("ending", SEVERAL)
def test_of_several_images_in_a_file_the_user_is_asked_which(tmp_path, ending):
    make, first, second = SEVERAL[ending]
    path, _ = make(tmp_path / f"alder.{ending}"), make(tmp_path / f"birch.{ending}")
    for unclear in (path, f"{path}/absent"):
        with pytest.raises(UserError, match=rf"(?s)holds 2 image.*{path}/{first}.*{second}"):
            Scan(str(unclear)).read()
    for place in (path, tmp_path / f"*.{ending}"):
        source, target = paired(f"{place}/{first}", f"{place}/{second}")
        assert (source[..., 0] == STACK[0, 0]).all() and (target == source + 1).all()
    output = copied(f"{path}/*", tmp_path / "out", fitted(f"{path}/{first}"))
    assert {file.stem for file in (output / "alder").rglob("*.tif")} == {
        n.split("/")[-1] for n in (first, second)
    }


def test_csbdeeps_patches_are_separate_images(tmp_path):
    path = instruments.npz(tmp_path / "a.npz", X=STACK, Y=STACK, axes="SCYX")
    header = Scan(f"{path}/X").header
    assert (header.shape, header.period, header.guess) == ((3, 12, 14, 2), 1, "")


def test_arrays_and_originals_beside_images_are_not_taken_for_more_images(tmp_path, caplog):
    scans.imagej(tmp_path / "a.tif", STACK[:, 0])
    instruments.czi(tmp_path / "a.czi", STACK[:, 0])
    instruments.mat(tmp_path / "notes.mat", STACK[0, 0])
    for place, ending in (("", "a.tif"), ("*", "a.tif"), ("*.mat", "notes.mat"), ("*.czi", "a.czi")):
        assert [one.path for one in places.find(f"{tmp_path}/{place}", "--source")] == [
            f"{tmp_path}/{ending}"
        ]
    assert "notes.mat" in caplog.text and "a.czi" in caplog.text


def test_a_stack_beside_an_image_gets_advice_that_works(tmp_path):
    stack, image = (
        scans.imagej(tmp_path / "a.tif", STACK[:, 0]),
        scans.imagej(tmp_path / "b.tif", STACK[0, 0], "YX"),
    )
    with pytest.raises(UserError, match=r"data\.axes=CYX"):
        paired(stack, image)
    assert [side.shape for side in paired(stack, image, axes="CYX")] == [(12, 14, 3), (12, 14, 1)]
