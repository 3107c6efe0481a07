import argparse
import logging

import numpy as np
import pytest
from PIL import Image
from stand_in import surveyed

from bbdm_jax.cli import check as command
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation.check import check_vqgan


@pytest.fixture
def messages(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("bbdm"), "propagate", True)
    caplog.set_level(logging.INFO, "bbdm")
    return caplog


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Side-by-side pairs that are white but for one faint line each."""
    monkeypatch.chdir(tmp_path)
    for i, split in enumerate(["train"] * 3 + ["val"]):
        pixels = np.full((16, 32, 3), 255, np.uint8)
        pixels[i + 2, 2:14] = pixels[i + 2, 19:31] = 200
        (tmp_path / "data" / split).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / "data" / split / f"{i}.png")
    return tmp_path / "data"


def check(*flags, **overrides):
    parser = argparse.ArgumentParser()
    command.add_flags(parser)
    return command.run(
        parser.parse_args(["--output=pictures", *flags], argparse.Namespace(overrides=overrides))
    )


def test_good_data_passes_with_counts_ranges_and_a_sheet(data, messages):
    assert check("--data=data") == 0
    assert "3 train, 1 val" in messages.text
    assert "span 200 to 255" in messages.text
    assert not [record for record in messages.records if record.levelno >= logging.WARNING]
    assert np.asarray(Image.open("pictures/data.png")).min(-1).max() == 255


def test_every_bad_file_is_named_at_once(data):
    for name in ("x", "y"):
        (data / "val" / f"{name}.png").write_bytes((data / "val/3.png").read_bytes()[:50])
    with pytest.raises(UserError, match=r"(?s)2 pair.*x\.png.*y\.png"):
        check("--data=data")


@pytest.mark.parametrize("colour", [(0, 0, 0), (0, 90, 200)])
def test_blank_pairs_recur_without_a_warning(data, messages, colour):
    for split in ("train", "val"):
        Image.new("RGB", (32, 16), colour).save(data / split / "blank.png")
    assert check("--data=data") == 0 and "also training pairs" not in messages.text


def test_a_training_pair_among_the_held_out_is_reported(data, messages):
    (data / "val/copy.png").write_bytes((data / "train/1.png").read_bytes())
    check("--data=data")
    assert "copy = 1" in messages.text


def test_an_image_in_other_units_is_reported(tmp_path, monkeypatch, messages):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for split, name, scale in (("train", "a", 1), ("train", "b", 1), ("val", "odd", 1000)):
        for side in ("source", "target"):
            (tmp_path / split / side).mkdir(parents=True, exist_ok=True)
            np.save(f"{split}/{side}/{name}.npy", rng.random((8, 8)) * (scale if side == "target" else 1))
    check(f"--data={tmp_path}")
    assert "1 validation target(s) lie far outside" in messages.text
    assert "source(s) lie" not in messages.text


def test_a_random_vqgan_fails_the_check(data, shared, messages):
    checkpoint = shared / "reference/tiny-latent/vqgan.ckpt"
    assert check("--data=data", **{"vqgan.checkpoint": str(checkpoint)}) == 1
    assert "finetune=true" in messages.text
    assert "use pixels" in messages.text


class Fading:
    """A codec that keeps only a fraction of each image's contrast against white."""

    def encode(self, weights, images):
        return 1 - weights["kept"] * (1 - images)

    def decode(self, weights, latents, shape):
        return latents

    def codes(self, weights, latents):
        return np.zeros(latents.shape[:-1], int)


@pytest.mark.parametrize(("kept", "passed"), [(0.0, False), (0.7, True), (float("nan"), False)])
def test_a_high_psnr_on_nearly_blank_images_is_not_enough(data, messages, kept, passed):
    dataset = open_dataset(DataSettings(path="data"))
    weights = {"kept": kept, "codebook": np.zeros((4, 3))}
    results = check_vqgan(
        Fading(), weights, Examples(dataset.train, *surveyed(dataset, DataSettings(path="data")))
    )
    assert [result.passed for result in results] == [passed, passed]
    assert ("poorly" in messages.text) != passed
    assert "use 1 of the 4 codes" in messages.text
    if kept >= 0:
        error = 12 / 256 * ((1 - kept) * 55 / 255) ** 2
        assert results[0].psnr == pytest.approx(-10 * np.log10(error), abs=0.01)
        assert results[0].psnr > 25
