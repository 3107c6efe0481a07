"""An exported file stands in for its workdir, and tells nothing of the machine that trained it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from command import bbdm
from linear import linear_network
from tiny import picture, tiny_config, write_pairs

from bbdm_jax import Translator, UserError, train
from bbdm_jax.cli.main import main
from bbdm_jax.run.workdir import Run

RELEASED = Path(__file__).parents[1] / "released"
pytestmark = pytest.mark.usefixtures("in_empty_folder")


def exported(workdir, *flags):
    bbdm("export", f"--workdir={workdir}", "--output=model.safetensors", *flags)
    return Path("model.safetensors")


@pytest.mark.parametrize("name", ["format1", "format2", "format3"])
def test_it_translates_as_its_released_workdir_does(name):
    image = picture(0, (12, 12))
    ours, theirs = Translator.load(exported(RELEASED / name)), Translator.load(RELEASED / name)
    assert (ours.identity, ours.checkpoint) == (theirs.identity, theirs.checkpoint)
    assert ours.run.source == theirs.run.source and ours.run.target == theirs.run.target
    np.testing.assert_array_equal(ours(image), theirs(image))
    if name != "format1":
        assert ours.calibration
        np.testing.assert_array_equal(ours.interval(image), theirs.interval(image))


def test_a_released_export_translates_as_it_did():
    image, translator = picture(0, (12, 12)), Translator.load(RELEASED / "export1.safetensors")
    outputs = [translator(image, names=["a"]), translator.estimate(image), *translator.interval(image)]
    assert np.abs(np.array(outputs, float) - np.load(RELEASED / "format2.npy")).mean() < 0.1


def test_it_names_no_path_and_no_patient(tmp_path):
    run = Run.open(shutil.copytree(RELEASED / "format1", "run"))
    keys = ("data.path", "data.source", "data.target", "data.mask", "data.manual_dir", "vqgan.cache")
    run = run.configured(
        dict.fromkeys((*keys, "vqgan.checkpoint"), "/secret/place") | {"vqgan.enabled": False}
    )
    Run(**vars(run) | {"calibration_set": ("secret_patient",)}).save()
    content = exported(tmp_path / "run").read_bytes()
    assert b"secret" not in content and str(tmp_path).encode() not in content
    assert Translator.load("model.safetensors").identity == Translator.load("run").identity


def test_the_commands_take_it_in_a_workdirs_place(tmp_path, capsys):
    with linear_network():
        train(tiny_config(write_pairs(tmp_path / "data"), {"train.steps": 4, "data.calibration": 0.1}), "run")
        exported("run", "--checkpoint=best")
        for place, flags in (("run", ["--checkpoint=best"]), ("model.safetensors", ["--data=data"])):
            bbdm("sample", f"--workdir={place}", *flags)
            bbdm("evaluate", f"--workdir={place}", "--metrics=mae", f"--json={place}.json", *flags)
        bbdm(
            "distill",
            "--workdir=model.safetensors",
            "--data=data",
            "--output=student",
            "--config.train.steps=1",
        )
        assert Path("model-samples/100.png").read_bytes() == Path("run/samples/100.png").read_bytes()
        ours, theirs = (json.loads(Path(f"{one}.json").read_text()) for one in ("model.safetensors", "run"))
        assert ours["mae"] == theirs["mae"] and Path("model-evaluation/report.html").exists()
        assert Run.open("student").calibration_set == Run.open("run").calibration_set != ()
        for command, cure in (
            (["sample"], "pass --input"),
            (["sample", "--checkpoint=latest"], "holds only the best"),
            (["train", "--data=data"], "is a file"),
        ):
            capsys.readouterr()
            assert main([*command, "--workdir=model.safetensors"]) == 1
            assert cure in capsys.readouterr().err


def test_it_replaces_another_file_only_when_told(capsys):
    first = exported(RELEASED / "format2").read_bytes()
    assert exported(RELEASED / "format2").read_bytes() == first
    assert main(["export", f"--workdir={RELEASED / 'format3'}", "--output=model.safetensors"]) == 1
    assert "--overwrite" in capsys.readouterr().err and Path("model.safetensors").read_bytes() == first
    assert exported(RELEASED / "format3", "--overwrite").read_bytes() != first
    assert main(["export", f"--workdir={RELEASED / 'format3'}", "--output=.", "--overwrite"]) == 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-1], "truncated or damaged"),
        (lambda content: content[:100], "not written by"),
        (lambda content: b"", "not written by"),
        (lambda content: content[:-9] + bytes([content[-9] ^ 1]) + content[-8:], "checksum"),
        (lambda content: content.replace(b"255.0", b"155.0"), "checksum"),
        (lambda content: content.replace(b"conv_in.kernel", b"conv_in.kernek"), "checksum"),
        (lambda content: content.replace(b'\\"format\\": 1', b'\\"format\\": 9'), "Upgrade"),
        (lambda content: safetensors.numpy.save({"weights/a": np.zeros(1)}), "not written by"),
    ],
)
def test_a_damaged_or_foreign_file_is_named(damage, message):
    Path("bad.safetensors").write_bytes(damage((RELEASED / "export1.safetensors").read_bytes()))
    with pytest.raises(UserError, match=f"bad.safetensors .*{message}"):
        Translator.load("bad.safetensors")
