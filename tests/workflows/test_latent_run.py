"""A VQGAN and a bridge trained by one call, with the default optimizer and every VQGAN loss."""

import numpy as np
import pytest
from tiny import TINY_VQGAN, error, logged, picture, tiny_config, write_pairs

import bbdm_jax
from bbdm_jax import Translator
from bbdm_jax.cli.main import main
from bbdm_jax.run.workdir import Run
from bbdm_jax.workflows.setup import resolve

pytestmark = pytest.mark.optimised
FULL = {"vqgan.perceptual": 0.1, "vqgan.adversarial": 0.1, "optimizer.name": "muon"}
CROP = {"data.size": "8", "data.fit": "crop", "data.crops": 2}
BLIND = {"model.source": "none", "bridge.objective": "grad", "bridge.schedule": "paper", "train.loss": "l1"}
SOURCES = np.stack([picture(seed) for seed in range(200, 205)])


def dimmed(source):
    """A network that never sees the source can only keep what the bridge carries, so no negatives here."""
    return source // 2


def beats_copying(outputs, sources):
    return error(outputs, dimmed(sources)) < 0.5 * error(sources, dimmed(sources))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_pairs(tmp_path_factory.mktemp("data"), size=(12, 12), change=dimmed)


@pytest.fixture(scope="module")
def workdir(data, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("run")
    bbdm_jax.train(tiny_config(data, TINY_VQGAN, FULL, CROP, BLIND, {"train.steps": 200}), workdir)
    return workdir


def test_it_learns_the_task_also_in_tiles(workdir):
    translator, large = Translator.load(workdir), picture(3, (21, 14))
    assert beats_copying(translator(SOURCES), SOURCES)
    assert beats_copying(translator(large), large)


def test_the_discriminator_starts_late_and_codes_are_revived(workdir):
    lines = logged(workdir / "vqgan")
    assert ["discriminator" in line for line in lines] == [False] * 4 + [True] * 2
    assert lines[0]["codes_revived"] > 0
    assert lines[-1]["loss"] < lines[0]["loss"] / 2


def test_eta_below_one_warns_when_the_network_does_not_see_the_source(workdir, tmp_path, capsys):
    assert main(["sample", f"--workdir={workdir}", f"--output={tmp_path}", "--eta=0.5"]) == 0
    assert "sees the source" in capsys.readouterr().err


def test_another_run_takes_its_vqgan_and_derives_the_shapes(data, workdir, tmp_path):
    setup = resolve(tiny_config(data, {"vqgan.checkpoint": str(workdir)}), tmp_path)
    assert setup.run.vqgan == Run.open(workdir).vqgan
    assert setup.run.method.networks.channels == 4
    np.testing.assert_array_equal(setup.pretrained["codebook"], Run.open(workdir).read("vqgan")["codebook"])


def test_fine_tuning_starts_from_the_checkpoint(data, workdir, tmp_path, unoptimised):
    tuning = {"vqgan.checkpoint": str(workdir), "vqgan.finetune": True, "vqgan.only": True, "vqgan.steps": 2}
    bbdm_jax.train(tiny_config(data, TINY_VQGAN, CROP, tuning), tmp_path)
    before, after = (Run.open(path).read("vqgan")["decoder.conv_in.kernel"] for path in (workdir, tmp_path))
    assert 0 < np.abs(after - before).max() < 0.01
    with pytest.raises(bbdm_jax.UserError, match="only a VQGAN"):
        Translator.load(tmp_path)


def test_a_student_of_a_blind_teacher_sees_the_source(workdir, tmp_path):
    flags = [f"--workdir={workdir}", f"--output={tmp_path}", "--config.train.steps=50"]
    assert main(["distill", *flags, "--config.optimizer.name=adam"]) == 0
    student = Translator.load(tmp_path)
    assert (student.default_steps, student.run.settings.model.source) == (4, "concat")
    assert beats_copying(student(SOURCES), SOURCES)


def test_a_translator_empties_its_weights_only_when_told_to(workdir):
    run = Run.open(workdir)
    (_, weights), codec = run.trained_weights(), run.codec_weights()
    kept = Translator(run, weights, codec)
    assert weights and codec.vqgan and codec.statistics
    consuming = Translator(run, weights, codec, consume=True)
    assert not (weights or codec.vqgan or codec.statistics)
    np.testing.assert_array_equal(consuming(picture(3, (8, 8))), kept(picture(3, (8, 8))))
