"""A 3-D run from files to files: its plan, other spacings, regions, previews and the report."""

import io
import json
import re
import shutil

import nibabel
import numpy as np
import pytest
import scans
from command import bbdm
from PIL import Image
from tiny import error, tiny_config

import bbdm_jax
from bbdm_jax import Translator
from bbdm_jax.cli.main import main
from bbdm_jax.run.workdir import Run
from bbdm_jax.training import previews
from bbdm_jax.translation import inputs, regions, tiling
from bbdm_jax.workflows.setup import resolve

RECIPE = {
    "bridge.start": "auto",
    "data.calibration": 0.1,
    "data.depth": 0,
    "data.patch": "4x8x8",
    "data.source_scale": "dataset",
    "model.multipliers": (1, 1),
    "sample.steps": 3,
    "train.previews": True,
    "train.steps": 200,
    "train.checkpoint_every": 200,
}
FIELD = np.array([24, 20, 28])  # Millimetres.


def scene(seed, spacing=(2, 2, 2)):
    """The same smooth object on any grid, and that grid's affine."""
    axes = [(np.arange(side // step) + 0.5) * step for side, step in zip(FIELD, spacing, strict=True)]
    phases = np.random.default_rng(seed).uniform(0, 6, 3)
    waves = sum(np.sin(x / 5 + phase) for x, phase in zip(np.ix_(*axes), phases, strict=True))
    return (500 + 150 * waves).astype(np.float32), np.diag([*spacing[::-1], 1.0])


def write(folder, seed, spacing=(2, 2, 2)):
    source, affine = scene(seed, spacing)
    noise = np.random.default_rng(seed).normal(0, 10, source.shape).astype(np.float32)
    scans.nifti(folder / "source" / f"p{seed}.nii", source, affine)
    scans.nifti(folder / "target" / f"p{seed}.nii", 2000 - source + noise, affine)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("volumes")
    for seed in range(8):
        write(root / "data/train", seed, (4, 4, 4) if seed == 0 else (2, 2, 2))
    for seed, spacing in ((10, (2, 2, 2)), (11, (1, 1, 1)), (12, (4, 2, 2))):
        write(root / "data/val", seed, spacing)
    bbdm_jax.train(tiny_config(root / "data", RECIPE), root / "run")
    return root / "run"


@pytest.fixture(scope="module")
def summary(run):
    bbdm("sample", f"--workdir={run}", "--samples=2", "--summary", "--trajectory")
    return run / "samples"


def read(folder, name):
    return scans.read_nifti(*folder.glob(f"{name}.nii*"))


def from_python(translator, source, name):
    return translator(source, axes="ZYX", names=[name])


def translated(run, file, folder, *flags):
    bbdm("sample", f"--workdir={run}", f"--input={file}", f"--output={folder}", *flags)
    return read(folder, file.stem)


def test_the_plan_is_stored_and_printed_and_nothing_is_added_to_samples(run, tmp_path, capsys):
    settings, measured = Run.open(run).settings, Translator.load(run).calibration
    assert (settings.model.dims, settings.data.spacing, settings.data.fit) == ("3", "2x2x2", "crop")
    assert (measured.drift, measured.slice_correlation) == (0, 0) and 0.5 < measured.spread < 1.5
    bbdm("train", f"--workdir={shutil.copytree(run, tmp_path / 'run')}")
    plan = "spacing 2 x 2 x 2 mm; patch 4x8x8; kernels 3x3x3, 3x3x3; strides 1x1x1, 2x2x2"
    assert plan in capsys.readouterr().err and Run.open(tmp_path / "run").settings == settings


@pytest.mark.parametrize("name", ["p10", "p11", "p12"])
def test_outputs_lie_on_their_inputs_own_grid_at_any_spacing(run, summary, name):
    source = nibabel.load(run.parent / f"data/val/source/{name}.nii")
    for file in (summary / name).glob("*.nii*"):
        assert nibabel.load(file).shape == source.shape and (nibabel.load(file).affine == source.affine).all()
    low, mean, high = (read(summary / name, part) for part in ("low", "mean", "high"))
    assert error(mean, 2000 - source.get_fdata().T) < 25 and (low < high).all()


def test_a_finer_scan_is_translated_at_the_models_spacing(run, tmp_path):
    def grain_at(step):
        file = scans.nifti(tmp_path / f"{step}/a.nii", *scene(3, (step,) * 3))
        return translated(run, file, tmp_path / f"s{step}") - translated(
            run, file, tmp_path / f"e{step}", "--estimate"
        )

    grain, halved = grain_at(2), grain_at(1).reshape(12, 2, 10, 2, 14, 2).mean((1, 3, 5))
    assert np.corrcoef(grain.ravel(), halved.ravel())[0, 1] > 0.6


def test_gaps_come_back_on_the_inputs_own_grid(run, tmp_path):
    source, affine = scene(3, (1, 1, 1))
    source[:, :7] = np.nan
    output = translated(run, scans.nifti(tmp_path / "a.nii", source, affine), tmp_path / "out", "--estimate")
    assert (np.isnan(output) == np.isnan(source)).all()


def test_python_an_export_and_any_batch_size_give_the_files_sample(run, summary, tmp_path):
    expected, source = read(summary / "p10", "output_0"), scene(10)[0]
    bbdm("export", f"--workdir={run}", f"--output={tmp_path / 'm.safetensors'}")
    translator = Translator.load(tmp_path / "m.safetensors")
    translator.batch_size = 3
    np.testing.assert_allclose(from_python(translator, source, "p10"), expected, atol=0.05)
    np.testing.assert_allclose(
        translator.interval(source.swapaxes(1, 2), volume=True)[0][..., 0].swapaxes(1, 2),
        read(summary / "p10", "low"),
        atol=0.05,
    )
    assert translator(source[:3, ..., None], samples=2).shape == (3, 2, 10, 14, 1)


@pytest.mark.parametrize("in_memory", [True, False])
def test_a_volume_that_is_split_along_every_axis_has_no_seam(run, tmp_path, monkeypatch, in_memory):
    source = np.tile(scene(3)[0], (3, 5, 4))[:31, :50, :50]
    file = scans.nifti(tmp_path / "a.nii", source, np.diag([2, 2, 2, 1]))
    translator = Translator.load(run)
    monkeypatch.setattr(regions, "_voxels", lambda run: source.size - 1)
    with monkeypatch.context() as patch:
        patch.setattr(regions, "_SLAB_STRIDES", 16)
        patch.setattr(regions, "_MIN_STRIDES", 9)
        assert len(translator.regions(source.shape)) == 1
        whole = from_python(translator, source, "a")
    monkeypatch.setattr(regions, "_voxels", lambda run: 1)
    monkeypatch.setattr(inputs, "IN_MEMORY_VALUES", 2**25 if in_memory else 1)
    assert all(
        len({one.kept[axis].start for one in translator.regions(source.shape)}) > 1 for axis in range(3)
    )
    parts = translated(run, file, tmp_path / "out")
    np.testing.assert_allclose(parts, from_python(translator, source, "a"), atol=0.05)
    other = from_python(translator, source, "b")
    assert np.abs(parts - whole).max() < 0.1 * error(parts, other)


def test_the_generators_tiles_share_two_slices_and_the_estimators_none(run, monkeypatch):
    starts, tile_starts = [], tiling.tile_starts
    monkeypatch.setattr(
        tiling, "tile_starts", lambda *given: starts.append(tile_starts(*given)) or starts[-1]
    )
    Translator.load(run)(np.ones((12, 8, 8, 1)), 2, volume=True)
    assert {tuple(own) for own in starts} == {(0,), (0, 4, 8), (0, 2, 4, 6, 8)}


def test_each_time_point_is_a_volume_of_its_own(run, tmp_path):
    first, second = (scene(seed)[0] for seed in (3, 4))

    def series(name, *volumes):
        np.save(scans.placed(tmp_path / name / "a.npy"), np.stack(volumes))
        model = Run.open(shutil.copytree(run, tmp_path / f"{name}-run")).configured({"data.axes": "TZYX"})
        model.save()
        bbdm("sample", f"--workdir={model.path}", f"--input={tmp_path / name}")
        return np.load(model.path / "samples/a.npy").reshape(2, *first.shape)

    same, other = series("same", first, first), series("other", first, second)
    np.testing.assert_allclose(same[0], other[0], atol=0.05)
    assert error(same[0], same[1]) > 3 and error(other[1], 2000 - second) < 30


def test_evaluate_scores_what_sample_writes_on_the_targets_own_grids(run, summary, tmp_path):
    scoring = ["evaluate", f"--workdir={run}", "--metrics=mae,stripes,coverage", "--samples=2"]
    bbdm(*scoring, f"--json={tmp_path / 'own.json'}")
    bbdm(*scoring, f"--json={tmp_path / 'saved.json'}", f"--outputs={summary}")
    own, saved = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("own", "saved"))
    assert (own["mae"], own["stripes"]) == pytest.approx((saved["mae"], saved["stripes"]), rel=1e-4)
    assert own["slices"] == 12 + 24 + 6 and own["size"] == "mixed"
    page = (run / "evaluation/report.html").read_text()
    assert re.findall(r"(\w+) plane, ", page) == ["axial", "coronal", "sagittal"] * 3
    assert all(title in page for title in ("Estimate", "Lower 90% bound", "Upper 90% bound", "Stripes"))


@pytest.mark.parametrize("whole", [True, False])
def test_a_preview_shows_a_whole_case_in_three_planes_with_its_estimate_and_interval(run, monkeypatch, whole):
    assert Image.open(io.BytesIO((run / "previews/calibrated.png").read_bytes())).width > 6 * 160
    sheets, setup = [], resolve(Run.open(run).settings, run)
    monkeypatch.setattr(previews, "save_sheet", lambda path, columns, smallest: sheets.append(columns))
    monkeypatch.setattr(previews, "_WHOLE_VOXELS", 2**20 if whole else 1)
    previews.save_translations(setup.run, setup.shown, Translator.load(run), "any")
    source, estimate, low, high, output, target = (
        [picture[..., 0].astype(float) for picture in column] for column in sheets[0].values()
    )
    assert [picture.shape for picture in source] == [(10, 14), (12, 14), (12, 10)]
    for k in range(3):
        assert max(error(estimate[k], target[k]), error(output[k], target[k])) < 8 < target[k].std()
        assert (low[k] <= estimate[k]).all() and (estimate[k] <= high[k]).all() and error(low[k], high[k]) > 3


def test_a_header_in_other_units_fails_that_input_alone(run, tmp_path, capsys):
    scans.nifti(tmp_path / "in/good.nii", *scene(3))
    scans.nifti(tmp_path / "in/microns.nii", scene(3)[0], np.diag([2000, 2000, 2000, 1]))
    assert (
        main(["sample", f"--workdir={run}", f"--input={tmp_path / 'in'}", f"--output={tmp_path / 'o'}"]) == 1
    )
    assert "Check the units" in capsys.readouterr().err and read(tmp_path / "o", "good").shape == (12, 10, 14)


@pytest.mark.parametrize("process", ["regression", "diffusion", "bridge"])
def test_the_baselines_train_and_translate_in_3d_with_resized_slices(run, tmp_path, process):
    changes = {"process": process, "data.size": 8, "train.steps": 2, "train.previews": True}
    bbdm_jax.train(tiny_config(run.parent / "data", changes), tmp_path / "run")
    translator = Translator.load(tmp_path / "run")
    assert translator.run.method.patch == (4, 8, 8) and translator.run.settings.data.fit == "resize"
    output = translated(tmp_path / "run", run.parent / "data/val/source/p11.nii", tmp_path / "out")
    assert output.shape == (24, 20, 28) and np.isfinite(output).all()
