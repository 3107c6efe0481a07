"""ONNX Runtime against `Translator`, on inputs of other sizes than the one that exporting tries."""

import dataclasses
import importlib.util
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from command import bbdm
from etils import epath
from scans import smooth

from bbdm_jax import Translator
from bbdm_jax.cli.main import main
from bbdm_jax.data.domain import Domain
from bbdm_jax.networks.params import initial
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation import onnx_values

RELEASED = Path(__file__).parents[1] / "released"
pytestmark = pytest.mark.usefixtures("in_empty_folder")
DEEP = Domain(2, "float32", "tiff", (0, 0), (9000, 1200), usual_low=(0, 0), usual_high=(900, 1200))


def untrained(source, target, keys, flip_axis=None):
    """A run of random weights, with one level."""
    settings = Run.open(RELEASED / "format6").settings.changed({"train.folds": 1, "model.bounds": "all"})
    flat = {
        "model.dims": "2",
        "model.slice_kernels": (),
        "model.slice_strides": (),
        "model.multipliers": (1,),
    }
    settings = settings.changed(flat | {"data.patch": "auto", "data.size": 8, "data.spacing": "none"} | keys)
    run, rng = Run(epath.Path("run"), settings, source, target, flip_axis=flip_axis), np.random.default_rng(0)
    weights = {
        k: w + np.float32(0.03 * rng.normal(size=w.shape)) for k, w in initial(run.method.networks, 0).items()
    }
    statistics = {name: np.full(size, 0.5, np.float32) for name, size in run.method.statistics.items()}
    run.create({"initial": weights, "statistics": statistics}, "")
    return run.path


def assert_agree(workdir, images, axes, level=0.9, cover="all"):
    translator = Translator.load(workdir)
    expected = (
        translator.estimate(images, axes=axes),
        *translator.interval(images, level, axes=axes, cover=cover),
    )
    found = onnxruntime.InferenceSession("model.onnx").run(None, {"source": np.float32(images)})
    target = translator.run.target
    assert np.nanstd(found[0]) > 0 and np.nanmean(found[2] - found[1]) > 0
    for ours, theirs in zip(found, expected, strict=True):
        theirs = np.ma.filled(theirs.astype(np.float32), np.nan)
        assert ours.shape == theirs.shape
        close = np.isclose(ours, theirs, 0, 1e-4 * (max(target.high) - min(target.low)), equal_nan=True)
        assert close.mean() >= (1 if np.dtype(target.dtype).kind == "f" else 0.995)  # Ties round either way.


def test_folds_with_a_flip_and_regions_on_volumes():
    workdir = RELEASED / "export2.safetensors"
    bbdm("export", f"--workdir={workdir}", "--output=model.onnx", "--level=0.6", "--cover=regions")
    for shape in ((2, 1, 5, 21, 13), (1, 1, 1, 3, 8)):
        assert_agree(workdir, smooth(shape, 0, 0, 255, np.float32), "NCZYX", 0.6, "regions")


def test_a_released_run_with_a_pooled_interval_and_eight_bits(capsys):
    bbdm("export", f"--workdir={RELEASED / 'format2'}", "--output=model.onnx")
    assert "no guarantee" in capsys.readouterr().err
    assert_agree(RELEASED / "format2", smooth((2, 3, 19, 30), 0, 0, 255, np.uint8), "NCYX")


def test_resizing_with_each_scan_normalised_and_outliers_compressed():
    source = dataclasses.replace(DEEP, levels=(500, 0))
    workdir = untrained(source, DEEP, {"data.fit": "resize", "data.depth": 1, "sample.clip": False})
    bbdm("export", f"--workdir={workdir}", "--output=model.onnx")
    images = smooth((2, 2, 20, 6), 0, dtype=np.float32) ** np.float32([1, 1.3]).reshape(2, 1, 1, 1)
    images[0, 1, :7, :3] = np.nan
    assert_agree(workdir, images, "NCYX")


def test_an_upscaling_package_passes_its_own_test_with_no_jax_and_gives_the_runs_outputs():
    """Its training files were turned and flipped as they were read."""
    source = Domain(1, "int16", "nifti", (0,), (1200,), stored_as="SLA")
    keys = {
        "data.orientation": "RSA",
        "data.fit": "crop",
        "data.upscale": "2x1.5x1",
        "data.nodata": "-5",
        "data.depth": 3,
    }
    bbdm("export", f"--workdir={(workdir := untrained(source, DEEP, keys, 0))}", "--output=model.zip")
    script = (
        "import sys; sys.modules['jax'] = None; import bioimageio.core as c; s = c.test_model('model.zip')"
    )
    subprocess.run([sys.executable, "-c", f"{script}; assert s.status == 'passed', s.errors"], check=True)
    with zipfile.ZipFile("model.zip") as package:
        assert str(Path.cwd()).encode() not in b"".join(map(package.read, package.namelist()))
        package.extract("model.onnx")
    images = smooth((1, 1, 11, 14, 3))
    images[0, 0, 4:6, 7, 1] = -5
    assert_agree(workdir, images, "NCZYX")


def test_a_model_that_disagrees_with_its_run_is_not_written(monkeypatch, capsys):
    right = onnx_values.stored
    monkeypatch.setattr(onnx_values, "stored", lambda domain, y, *ends: right(domain, y + 0.02, *ends))
    workdir = untrained(DEEP, DEEP, {"data.fit": "crop", "data.depth": 1})
    assert main(["export", f"--workdir={workdir}", "--output=model.onnx"]) == 1
    assert "`estimate` differs" in capsys.readouterr().err and not Path("model.onnx").exists()


@pytest.mark.parametrize(
    ("run", "flags", "message"),
    [
        ("format1", ["--output=m.onnx"], "no estimator"),
        ("format1", ["--output=m.ZIP"], "no estimator"),
        ("format2", ["--output=m.pt"], "cannot be exported as .pt"),
        ("format2", ["--output=m.onnx", "--cover=regions"], "not calibrated inside regions"),
        ("format2", ["--output=m.safetensors", "--level=0.8"], "holds every interval"),
    ],
)
def test_what_cannot_be_exported_is_refused(run, flags, message, capsys):
    assert main(["export", f"--workdir={RELEASED / run}", *flags]) == 1
    assert message in capsys.readouterr().err and not list(Path().iterdir())


def test_a_missing_extra_is_named_and_a_file_in_the_way_is_kept(monkeypatch, capsys):
    Path("m.onnx").write_text("mine")
    assert main(["export", f"--workdir={RELEASED / 'format2'}", "--output=m.onnx"]) == 1
    assert "--overwrite" in capsys.readouterr().err and Path("m.onnx").read_text() == "mine"
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "spox" else find(name))
    assert main(["export", f"--workdir={RELEASED / 'format2'}", "--output=m.zip"]) == 1
    assert "pip install '.[bioimageio]'" in capsys.readouterr().err
