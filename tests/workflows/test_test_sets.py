"""Pairs that a run has never seen are all scored, and saved outputs score as their run does."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scans
from command import bbdm
from evaluating import evaluate, save
from linear import linear_network
from tiny import picture, tiny_config

from bbdm_jax import train
from bbdm_jax.run.workdir import Run

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def write(folder, seeds):
    for k, seed in enumerate(seeds):
        save(f"{folder}/source/img_{k}.png", picture(seed))
        save(f"{folder}/target/img_{k}.png", 255 - picture(seed))


@pytest.fixture
def held_out():
    """The new pairs have the training pairs' names."""
    write("data", range(30))
    write("new", range(100, 130))
    shutil.copytree("data", "moved")
    with linear_network():
        train(tiny_config("data", {"train.steps": 2}), "run")
        bbdm("export", "--workdir=run", "--output=model.safetensors")
        yield len(Run.open("run").manifest().splits["held-out"])


def scored(*flags):
    found = evaluate(*flags, "--report=")
    return found["split"], found["count"], " ".join(found["warnings"])


@pytest.mark.parametrize("run", ["--workdir=run", "--workdir=model.safetensors"])
def test_unseen_pairs_are_all_scored_and_a_copy_of_the_training_data_is_not(held_out, run, capsys):
    capsys.readouterr()
    found = evaluate(run, "--data=new", "--report=")
    assert (found["split"], found["count"]) == ("all", 30) and " train" not in found["data"]
    assert scored(run, "--data=new", "--split=held_out")[:2] == ("held-out", held_out)
    assert scored(run, "--data=moved")[:2] == ("held-out", held_out)
    assert "include the run's training pairs" in scored(run, "--data=moved", "--split=all")[2]
    assert "training pairs" not in scored(run, "--data=new", "--split=all")[2]


def test_a_run_that_cannot_tell_what_it_trained_on_scores_the_held_out_part_and_says_so(held_out):
    Path("run/pairs.npz").unlink()
    _, count, warnings = scored("--workdir=run", "--data=new")
    assert count == held_out and f"held-out {held_out} of 30" in warnings and "--split=all" in warnings


def test_outputs_are_scored_on_the_pairs_that_they_were_made_for(held_out):
    for data, count in (("new", 30), ("moved", held_out)):
        bbdm("sample", "--workdir=run", f"--data={data}", f"--output={data}_out")
        for run in ([], ["--workdir=run"]):
            assert scored(f"--outputs={data}_out", f"--data={data}", *run)[1] == count


def test_all_takes_every_split_even_if_their_names_recur(held_out):
    write("split/train", range(200, 205))
    write("split/test", range(300, 303))
    assert scored("--workdir=run", "--data=split")[:2] == ("test", 3)
    assert scored("--workdir=run", "--data=split", "--split=all")[:2] == ("all", 8)


def test_outputs_of_a_run_that_normalises_each_scan_score_the_same_by_every_route():
    for k, (split, gain) in enumerate([("train", 1), ("train", 2), ("train", 5), ("val", 9), ("val", 0.4)]):
        volume = scans.smooth((4, 8, 8), k, dtype=np.float32)
        scans.nifti(Path(f"data/{split}/source/p{k}.nii"), volume)
        scans.nifti(Path(f"data/{split}/target/p{k}.nii"), np.float32(gain * volume))
    with linear_network():
        train(tiny_config("data", {"train.steps": 30, "data.target_scale": "scan", "model.dims": 2}), "run")
        own = evaluate("--workdir=run", "--report=")
        bbdm("sample", "--workdir=run", "--output=out")
    for route in ("--targets=data/val/target", "--data=data"):
        found = evaluate("--outputs=out", route)
        assert [found["mae"], found["mae_units"]] == pytest.approx([own["mae"], own["mae_units"]], rel=1e-4)
    shutil.copytree("out", "bare", ignore=shutil.ignore_patterns(".*"))
    found = evaluate("--outputs=bare", "--targets=data/val/target")
    assert found["mae_units"] > 2 * own["mae_units"] and "pass its --workdir" in " ".join(found["warnings"])
