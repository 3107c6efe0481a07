"""Several targets, and both sides from one file's channels."""

import instruments
import numpy as np
import pytest
import rasterio
import scans
import tifffile
import zarr
from stand_in import copied, fitted, paired, surveyed

from bbdm_jax.cli.main import main
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.errors import UserError

NAMES = ["Phase", "Nuclei, fixed", "Actin"]
IMAGE = scans.smooth((3, 12, 14), dtype=np.uint16)
PHASE_TO_ACTIN = {"source_channels": "Phase", "target_channels": "Actin"}


def ome(path, values=IMAGE, names=NAMES):
    tifffile.imwrite(
        scans.placed(path),
        values,
        ome=True,
        photometric="minisblack",
        metadata={"axes": "CYX", "Channel": {"Name": names}},
    )
    return path


def geotiff(path):
    with rasterio.open(scans.geotiff(path, IMAGE), "r+") as file:
        file.descriptions = NAMES
    return path


def ome_zarr(path):
    group = zarr.open_group(scans.ome_zarr(path, IMAGE, "cyx", version=2))
    group.attrs["omero"] = {"channels": [{"label": name} for name in NAMES]}
    return path


def czi(path):
    """Its library cannot write a name with a comma."""
    instruments.czi(path, IMAGE, "CYX", [name.replace(",", "_") for name in NAMES])
    path.write_bytes(path.read_bytes().replace(b"Nuclei_", b"Nuclei,"))


NAMING = {
    "a.ome.tif": ome,
    "a.tif": geotiff,
    "a.zarr": ome_zarr,
    "a.czi": czi,
    "a.nd2": lambda path: instruments.nd2(path, IMAGE, "CYX", NAMES),
    "b.tif": lambda path: tifffile.imwrite(
        path, IMAGE, imagej=True, metadata={"axes": "CYX", "Labels": NAMES}
    ),
}


@pytest.mark.parametrize("name", NAMING)
def test_channels_are_picked_by_name_or_index(tmp_path, name):
    NAMING[name](path := tmp_path / name)
    source, target = paired(path, path, source_channels="actin, 0", target_channels="Nuclei, fixed")
    np.testing.assert_array_equal(np.dstack([source, target]), np.moveaxis(IMAGE[[2, 0, 1]], 0, -1))


def test_a_folder_or_a_plate_may_hold_both_sides_in_each_image(tmp_path):
    for well in ("A/1", "A/2", "B/1"):
        ome(tmp_path / f"folder/well{well}.ome.tif")
        ome_zarr(tmp_path / f"plate.zarr/{well}/0")
        for group in ("", well[0], well):
            zarr.open_group(tmp_path / "plate.zarr" / group, zarr_format=2)
    zarr.open_group(tmp_path / "plate.zarr").attrs["plate"] = {"version": "0.4"}
    plate = f"{tmp_path}/plate.zarr"
    for keys in ({"path": f"{tmp_path}/folder"}, {"path": plate}, {"source": plate, "target": plate}):
        for reverse, order in ((False, [0, 2]), (True, [2, 0])):
            pairs = open_dataset(DataSettings(holdout=0, reverse=reverse, **keys, **PHASE_TO_ACTIN)).train
            assert len(pairs) == 3 and (np.array(pairs.read(2))[..., 0] == IMAGE[order]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"source_channels": "DAPI", "target_channels": "1"},
            r"data.source_channels is 'DAPI'.* 0 \(Phase\)",
        ),
        ({"source_channels": "0", "target_channels": "3"}, "data.target_channels is '3'"),
        ({"source_channels": "0"}, "Channel 0 .* in both"),
        ({"source_channels": "0,1", "target_channels": "1"}, "Channel 1 .* in both"),
    ],
)
def test_a_wrong_pick_is_named(tmp_path, keys, message):
    with pytest.raises(UserError, match=message):
        paired(path := ome(tmp_path / "a.ome.tif"), path, **keys)


def test_a_gap_in_another_channel_is_no_gap_in_the_source(tmp_path):
    values = IMAGE.astype(np.float32)
    values[2, :5] = np.nan
    source, target = paired(path := ome(tmp_path / "a.ome.tif", values), path, **PHASE_TO_ACTIN)
    assert (np.ma.count_masked(source), np.ma.count_masked(target)) == (0, 5 * 14)


def test_an_input_may_hold_every_channel_or_just_the_sources(tmp_path):
    model = fitted(ome(tmp_path / "all/a.ome.tif").parent, **PHASE_TO_ACTIN)
    tifffile.imwrite(scans.placed(tmp_path / "alone/a.ome.tif"), IMAGE[0], ome=False)
    first, second = (
        copied(tmp_path / n, tmp_path / f"{n}_out", model) / "a.ome.tif" for n in ("all", "alone")
    )
    np.testing.assert_array_equal(tifffile.imread(first), tifffile.imread(second))
    with pytest.raises(AssertionError, match=r"0 \(Actin\)"):
        copied(ome(tmp_path / "other/a.ome.tif", IMAGE[2:], ["Actin"]).parent, tmp_path / "out", model)


@pytest.fixture
def plate(tmp_path):
    for well, channel in np.ndindex(3, 3):
        tifffile.imwrite(scans.placed(tmp_path / f"in,put/T{well}_Ch{channel}.tif"), IMAGE[channel] + well)
    return tmp_path / "in,put"


def test_several_targets_become_channels_and_survive_a_list(plate, tmp_path):
    sides = [f"--source={plate}/*_Ch0.tif", f"--target={plate}/*_Ch2.tif,{plate}/*_Ch1.tif"]
    assert main(["check", *sides, f"--pairs={tmp_path}/pairs.csv", f"--output={tmp_path}/check"]) == 0
    (plate / "titled.csv").write_text("source,target,target2\nT0_Ch0.tif,T0_Ch2.tif,T0_Ch1.tif\n")
    patterns = dict(side[2:].split("=") for side in sides)
    for keys in (patterns, {"path": f"{tmp_path}/pairs.csv"}, {"path": f"{plate}/titled.csv"}):
        dataset = open_dataset(spec := DataSettings(**keys))
        source, target = dataset.train.read(0)
        np.testing.assert_array_equal(target - source, np.dstack([IMAGE[2], IMAGE[1]]) - IMAGE[0, ..., None])
        assert surveyed(dataset, spec)[2].channels == 2
