"""Real, tiny models on scientists' files: gaps, several sources, masks and very large images."""

import csv
import json
import shutil

import numpy as np
import pytest
import scans
import tifffile
from command import bbdm
from scans import read_geotiff, read_nifti, smooth
from tiny import error, logged, tiny_config

import bbdm_jax
from bbdm_jax import Translator
from bbdm_jax.cli.main import main
from bbdm_jax.formats.scan import Scan
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation import regions

CROPS = {"data.fit": "crop", "data.size": 8, "train.steps": 200, "train.checkpoint_every": 200}
ESTIMATING = {"bridge.start": "estimate", "data.calibration": 0.1}


def scene(seed, size=(16, 16)):
    return smooth((1, *size), seed, dtype=np.float32)


@pytest.fixture(scope="module", params=[{}, ESTIMATING], ids=["from_source", "from_estimate"])
def run(request, tmp_path_factory):
    """The target is twice the source. Two thirds of each target hold no data, and a corner of each source."""
    root = tmp_path_factory.mktemp("scenes")
    for seed in range(14):
        split, source = "train" if seed < 12 else "val", scene(seed)
        target = np.where(np.random.default_rng(seed).random(source.shape) < 2 / 3, -9999, 2 * source)
        source[:, :2, :2] = np.nan
        scans.geotiff(root / "data" / split / f"source/{seed}.tif", source)
        scans.geotiff(root / "data" / split / f"target/{seed}.tif", target, nodata=-9999)
    bbdm_jax.train(tiny_config(root / "data", CROPS, request.param), root / "run")
    return root / "run"


def test_gaps_teach_nothing_are_not_scored_and_come_back(run, tmp_path):
    bbdm("sample", f"--workdir={run}", "--estimate", f"--output={tmp_path / 'out'}")
    outputs = np.ma.stack([read_geotiff(tmp_path / f"out/{seed}.tif") for seed in (12, 13)])
    assert outputs.mask[..., :2, :2].all() and outputs.mask.sum() == 8
    assert np.abs(outputs - [2 * scene(12), 2 * scene(13)]).mean() < 60  # The targets' deviation is 400.
    scores = tmp_path / "scores.json"
    bbdm(
        "evaluate",
        f"--workdir={run}",
        f"--outputs={tmp_path / 'out'}",
        "--metrics=mae",
        f"--json={scores}",
    )
    truths = np.ma.stack([read_geotiff(run.parent / f"data/val/target/{seed}.tif") for seed in (12, 13)])
    expected = np.abs(outputs - truths).mean((1, 2, 3)).mean()
    assert json.loads(scores.read_text())["mae_units"] == pytest.approx(expected, rel=1e-4)
    assert np.isfinite([line["loss"] for line in logged(run)]).all()


def test_regions_meet_without_a_seam_and_progress_reaches_a_log(run, tmp_path, monkeypatch, capsys):
    source = scans.geotiff(
        tmp_path / "a.tif", values := scene(20, (50, 85)), tiled=True, blockxsize=16, blockysize=16
    )
    monkeypatch.setattr(regions, "LARGE", 1000)
    translator = Translator.load(run)
    assert len(translator.regions((50, 85))) == 1
    whole = translator(values[0], 2, names=["a"])[..., 0]
    monkeypatch.setattr(regions, "_VALUES", 1)
    monkeypatch.setattr("bbdm_jax.system.progress.SECONDS_BETWEEN_LINES", 0)
    assert len(translator.regions((50, 85))) == 6
    read, areas = Scan.read, []
    monkeypatch.setattr(Scan, "read", lambda *given: areas.append((found := read(*given)).size) or found)
    monkeypatch.setattr("bbdm_jax.translation.inputs._CHECKED_SIDE", 16)
    monkeypatch.setattr("bbdm_jax.data.familiarity._SIDE", 16)
    bbdm("sample", f"--workdir={run}", f"--input={source}", "--steps=2", f"--output={tmp_path / 'out'}")
    output = read_geotiff(tmp_path / "out/a.tif")[0]
    np.testing.assert_allclose(translator(values[0], 2, names=["a"])[..., 0], output, atol=0.05)
    assert error(output, whole) < 0.03 * error(translator(values[0], 2, names=["b"])[..., 0], whole)
    assert max(areas) <= 50 * 50 and "Translating:  50%" in capsys.readouterr().err


def test_very_large_images_are_trained_on_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("bbdm_jax.data.opening.LARGE", 1000)
    monkeypatch.setattr("bbdm_jax.data.opening._MIN_PART", 16)
    for side in "AB":
        scans.ome_zarr(tmp_path / f"data/{side}/a.zarr", scene(0, (40, 50))[0], "yx")
    read, shapes = Scan.read, set()
    monkeypatch.setattr(Scan, "read", lambda *given: shapes.add((found := read(*given)).shape[1:3]) or found)
    bbdm_jax.train(tiny_config(tmp_path / "data", CROPS, {"train.steps": 2}), tmp_path / "run")
    assert shapes == {(20, 16), (20, 17)}


def test_patient_folders_with_two_sources_and_masks_from_check_to_scores(tmp_path, monkeypatch, caplog):
    """The target follows the second source alone."""
    monkeypatch.chdir(tmp_path)
    mask = np.pad(np.ones((6, 6, 8), np.uint8), ((0, 0), (2, 0), (0, 0)))
    for k in range(6):
        t1, t2 = (smooth((6, 8, 8), 2 * k + j, dtype=np.float32) for j in (0, 1))
        t2 *= 800 / np.median(t2[mask > 0])
        volumes = {"t1": t1 * 3**k, "t2": t2 / (k + 1), "ct": np.where(mask, t2 - 1000, 9e4), "mask": mask}
        for kind, values in volumes.items():
            scans.nifti(tmp_path / f"data/p{k}/{kind}.nii.gz", values)
    places = [
        "--source=data/*/t1.nii.gz,data/*/t2.nii.gz",
        "--target=data/*/ct.nii.gz",
        "--mask=data/*/mask.nii.gz",
    ]
    bbdm("check", *places, "--pairs=pairs.csv", "--output=check")
    with open("pairs.csv") as file:
        rows = list(csv.DictReader(file))
    (held,) = (row for row in rows if row["split"] == "val")
    assert len(rows) == 6 and all(row["source"].count(".nii") == 2 and row["mask"] for row in rows)
    bbdm_jax.train(tiny_config("pairs.csv", {"train.steps": 200}), "run")
    bbdm("sample", "--workdir=run", "--estimate", "--output=out")
    patient = held["target"].split("/")[-2]
    output, truth = read_nifti(f"out/{patient}/t1.nii.gz"), read_nifti(held["target"])
    assert np.isnan(output[:, :2]).all() and error(output[:, 2:], truth[:, 2:]) < 0.4 * truth[:, 2:].std()

    shutil.copytree(f"data/{patient}", f"new/{patient}")
    scans.nifti(tmp_path / f"new/{patient}/t1.nii.gz", 50 * read_nifti(f"data/{patient}/t1.nii.gz"))
    again = ["sample", "--workdir=run", "--estimate", "--output=again", "--mask=new/*/mask.nii.gz"]
    assert main([*again, "--input=new/*/t1.nii.gz"]) == 1
    bbdm(*again, "--input=new/*/t1.nii.gz,new/*/t2.nii.gz")
    np.testing.assert_allclose(read_nifti(f"again/{patient}/t1.nii.gz"), output, atol=0.01)

    bbdm(
        "evaluate",
        "--outputs=out",
        "--targets=data/*/ct.nii.gz",
        "--partial",
        "--metrics=mae",
        "--json=s.json",
        "--masks=data/*/mask.nii.gz",
    )
    scores = json.loads((tmp_path / "s.json").read_text())
    assert scores["mae_units"] == pytest.approx(error(output[:, 2:], truth[:, 2:]), rel=1e-4)


def test_a_run_of_an_earlier_format_still_takes_stacks_as_channels(tmp_path):
    for side in "AB":
        scans.imagej(tmp_path / f"data/{side}/a.tif", smooth((6, 8, 8), dtype=np.uint16))
    bbdm_jax.train(tiny_config(tmp_path / "data", {"data.reading": 1, "train.steps": 1}), tmp_path / "run")
    saved = json.loads((file := tmp_path / "run/run.json").read_text())
    for key in ("reading", "axes", "orientation", "nodata", "group", "mask", "source_scale", "target_scale"):
        del saved["config"]["data"][key]
    file.write_text(json.dumps(saved | {"format": 2}))
    bbdm("train", f"--workdir={file.parent}", "--config.train.steps=2", "--config.data.reading=2")
    bbdm(
        "sample", f"--workdir={file.parent}", f"--input={tmp_path / 'data/A'}", f"--output={tmp_path / 'out'}"
    )
    assert Run.open(file.parent).source.channels == 6
    assert tifffile.imread(tmp_path / "out/a.tif").shape == (8, 8, 6)
