"""Workdirs written by released formats must keep opening. Never regenerate those in released/."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest
from tiny import error, logged, picture

from bbdm_jax import Translator
from bbdm_jax.cli.main import main
from bbdm_jax.data import identity
from bbdm_jax.data.latent_cache import LatentCache
from bbdm_jax.run.workdir import Run
from bbdm_jax.training import latents

RELEASED = Path(__file__).parents[1] / "released"


def sample(translator):
    return translator(picture(0), names=["a"])


def tiled_sample_estimate_and_interval(translator):
    image = picture(0, (12, 12))
    assert translator.identity == "dc0f633b3e3582aa807e0cac21af9f94"
    return [translator(image, names=["a"]), translator.estimate(image), *translator.interval(image)]


def of_a_bright_picture_with_a_gap(translator):
    """Its sources are scaled one by one."""
    image = 40.0 * picture(0, (12, 12))
    image[:2, :3] = np.nan
    return np.nan_to_num([translator(image, names=["a"]), translator.estimate(image)])


@pytest.mark.parametrize(
    ("name", "outputs", "tolerance"),
    [
        ("format1", sample, 2),
        ("format2", tiled_sample_estimate_and_interval, 0.1),
        ("format3", of_a_bright_picture_with_a_gap, 0.1),
    ],
)
def test_a_released_workdir_translates_as_it_did_and_trains_on(name, outputs, tolerance, tmp_path):
    workdir = shutil.copytree(RELEASED / name, tmp_path / name)
    assert error(outputs(Translator.load(workdir)), np.load(RELEASED / f"{name}.npy")) < tolerance
    assert main(["train", f"--workdir={workdir}", "--config.train.steps=21"]) == 0
    assert [line["step"] for line in logged(workdir)] == [20, 21]


def test_what_releases_have_hashed_keeps_its_hash():
    """Output folders hold the first, latent caches are named by the second, and pairs.npz holds the third."""
    run = Run.open(RELEASED / "format1")
    assert Translator.load(run.path).identity == "166efc190d833f2bd451c7a72b95b3b8"
    dataset, held_out = run.held_out()
    examples, encoder = (
        dataclasses.replace(held_out, pairs=dataset.train),
        latents.encoder(run, run.read("vqgan")),
    )
    assert (
        LatentCache(run.path, examples, encoder, augment=True).folder.name
        == "ae909d9b536918c21645b66afffe1237"
    )
    _, *sample, _ = identity.sample(dataset.train)
    assert [column[0] for column in sample] == [703, 8874495454591332631, 8998816825515164934]
