import argparse
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from evaluating import save, save_samples
from PIL import Image
from tiny_dino import write_tiny_dino

import bbdm_jax
from bbdm_jax.cli import evaluate as command
from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError
from bbdm_jax.methods.choice import NAMES
from bbdm_jax.networks.params import initial
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.sample import translate_files
from bbdm_jax.workflows.setup import resolve

METRICS = ("diversity", "psnr", "ssim", "mae", "crps", "coverage")
TINY = {"model.width": 8, "model.multipliers": (1,), "model.head_channels": 8, "model.groups": 2}
LATENT = {"vqgan.enabled": True, "vqgan.width": 8, "vqgan.multipliers": (1,), "vqgan.normalize": False}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Five held-out pairs, and untrained pixel, latent and VQGAN-only runs on them."""
    root, rng = tmp_path_factory.mktemp("runs"), np.random.default_rng(0)
    for i, split in enumerate(["train"] + ["val"] * 5):
        (root / "data" / split).mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(8, 16, 3), dtype=np.uint8)).save(
            root / f"data/{split}/{i}.png"
        )
    for name, changes in (("pixel", {}), ("latent", LATENT), ("vqgan", LATENT | {"vqgan.only": True})):
        changes = TINY | changes | {"data.path": str(root / "data"), "sample.steps": 3}
        changes["bridge.objective"] = "grad"  # Untrained, it passes the noise on, so samples differ.
        run = resolve(Settings().changed(changes), root / name).run
        run.write("initial", initial(run.method.networks, 0))
        if run.vqgan:
            run.write("vqgan", initial(run.vqgan, 0))
        run.save()
        (root / name / "metrics.jsonl").write_text('{"step": 1, "loss": 2}\n{"step": 2, "loss": 1}\n')
    return root


def evaluate(root, *flags):
    parser = argparse.ArgumentParser()
    command.add_flags(parser)
    command.run(parser.parse_args([f"--metrics={','.join(METRICS)}", f"--json={root}/out.json", *flags]))
    return json.loads((root / "out.json").read_text())


def values(result):
    return [result[name] for name in METRICS]


def test_a_run_scores_the_same_as_its_saved_samples(root):
    direct = evaluate(root, f"--workdir={root}/pixel", "--seed=7")
    facts = {"split": "val", "count": 5, "size": "8x8", "steps": 3, "seed": 7, "samples": 5}
    assert facts.items() <= direct.items()
    assert direct["diversity"] > 1
    assert (root / "pixel/evaluation/report.html").read_text().count('<g class="training">') == 1

    translate_files(Translator.load(root / "pixel"), output=root / "saved", seed=7, samples=5)
    for targets in (f"--targets={root}/data/val", f"--workdir={root}/pixel"):
        assert values(evaluate(root, f"--outputs={root}/saved", targets)) == pytest.approx(
            values(direct), 1e-4
        )


def test_runs_and_steps_are_compared_beside_their_baselines(root, capsys):
    flags = f"--workdir={root}/pixel,{root}/latent", "--steps=1,3", "--samples=2", "--limit=3"
    results = evaluate(root, *flags)["results"]
    assert [one["label"] for one in results] == [
        f"{name}, {steps}" for name in ("pixel", "latent") for steps in ("1 step", "3 steps")
    ]
    assert len({one["mae"] for one in results}) == 4
    assert {one["count"] for one in results} == {3}
    assert [list(one["baselines"]) for one in results[::2]] == [["source"], ["source", "round_trip"]]
    table = capsys.readouterr().out
    assert (table.count("Source copied"), table.count("VQGAN round trip")) == (1, 1)
    assert 'alt="VQGAN round trip of' in (root / "pixel/evaluation/comparison.html").read_text()

    alone = evaluate(root, f"--workdir={root}/vqgan", "--limit=3")
    assert values(alone) == pytest.approx(values(results[-1]["baselines"]["round_trip"]))


def untrained(folder, data, changes):
    changes = TINY | {"data.path": str(data), "sample.steps": 3, "bridge.objective": "grad"} | changes
    run = resolve(Settings().changed(changes), folder).run
    run.create({"initial": initial(run.method.networks, 0)}, "--workdir")
    return run


@pytest.mark.parametrize("fit", ["crop", "resize"])
def test_volumes_are_whole_cases_on_their_own_grid_with_their_truth_unclipped(tmp_path, fit):
    rng, truths = np.random.default_rng(0), {}
    for split, name, depth in (("train", "a", 2), ("val", "b", 3), ("val", "c", 5)):
        source, truths[name] = rng.uniform(0, 100, (2, 9, 11, depth)).astype(np.float32)
        truths[name][2, 2, 0] = 3000 if split == "val" else 0
        save(tmp_path / f"data/{split}/source/{name}.nii", source)
        save(tmp_path / f"data/{split}/target/{name}.nii", truths[name])
        save(tmp_path / f"masks/{name}.nii", (truths[name] > 50).astype(np.uint8))
    run = untrained(tmp_path / "run", tmp_path / "data", {"data.size": 8, "data.fit": fit})
    translate_files(Translator.load(run.path), output=tmp_path / "saved", samples=2)
    errors = {
        name: np.stack([nibabel.load(file).get_fdata() for file in (tmp_path / "saved" / name).iterdir()])
        - truths[name]
        for name in "bc"
    }
    result = evaluate(tmp_path, f"--workdir={run.path}", "--samples=2")
    assert (result["count"], result["slices"], result["size"], result["warnings"]) == (2, 8, "9x11", [])
    assert result["data_range"] == [*run.target.low, *run.target.high]
    assert result["mae_units"] == pytest.approx(np.mean([np.abs(error).mean() for error in errors.values()]))

    flags = f"--mask={tmp_path}/masks", "--data_range=0,200", "--samples=2"
    result = evaluate(tmp_path, f"--workdir={run.path}", *flags)
    squares = [np.square(errors[name][:, truths[name] > 50]).mean(1) for name in "bc"]
    assert result["psnr"] == pytest.approx(np.mean(10 * np.log10(200**2 / np.array(squares))))


@pytest.mark.parametrize("order", [1, -1])
def test_a_score_that_only_one_run_has_is_reported(root, order):
    runs = [str(Path(__file__).parents[1] / "released" / "format2"), f"{root}/pixel"][::order]
    flags = f"--data={root}/data", f"--report={root}/mixed.html", "--samples=2"
    own, other = evaluate(root, "--workdir", *runs, *flags)["results"][::order]
    assert "interval" not in other and f"{own['interval']:.3f}" in (root / "mixed.html").read_text()


def test_the_three_processes_are_compared_in_one_command(root, tmp_path):
    runs = [untrained(tmp_path / name, root / "data", {"process": name}) for name in NAMES]
    results = evaluate(root, "--workdir", *(str(run.path) for run in runs), "--steps=2,3")["results"]
    found = [(one["process"], one["steps"], one["diversity"] > 0) for one in results]
    assert found == [
        ("bridge", 2, 1),
        ("bridge", 3, 1),
        ("regression", 1, 0),
        ("diffusion", 2, 1),
        ("diffusion", 3, 1),
    ]
    assert all(one["difference"]["intervals"]["crps"] for one in results[1:])
    assert len((tmp_path / "bridge/evaluation/comparison.cases.csv").read_text().splitlines()) == 1 + 5 * 5
    assert "always gives the same output" in (tmp_path / "bridge/evaluation/comparison.html").read_text()


def test_what_flatters_a_run_is_said(root, tmp_path):
    run = untrained(
        tmp_path / "run",
        root / "data",
        {"data.size": 4, "train.steps": 1, "train.previews": False, "process": "regression"},
    )
    bbdm_jax.train(run.settings.changed({"optimizer.name": "adam"}), run.path)
    flags = f"--workdir={run.path},{root}/pixel", "--metrics=lpips", "--report="
    small, pixel = (" ".join(one["warnings"]) for one in evaluate(root, *flags)["results"])
    assert "truth was resized" in small and "LPIPS" not in small and "checkpoint" not in small
    assert "truth was resized" not in pixel and "lowered LPIPS" in pixel
    best = evaluate(root, f"--workdir={run.path}", "--checkpoint=best")
    assert "picked on these same cases" in best["warnings"][0]


def test_impossible_steps_are_refused(root):
    with pytest.raises(UserError, match="steps is 0"):
        evaluate(root, f"--workdir={root}/pixel", "--steps=2,0")


@pytest.mark.parametrize("cases", [1, 5])
def test_two_hosts_score_what_one_does(root, tmp_path, cases):
    """With one case, a host has nothing to score."""
    rng, names = np.random.default_rng(1), (*METRICS, "spread", "swd", "fd_dino", "kd_dino")
    for i in range(cases):
        truth, *samples = rng.integers(50 * (i + 1), size=(3, 17, 17, 2), dtype=np.uint8)
        save(tmp_path / f"truth/{i}.nii", truth)
        save_samples(tmp_path / f"noise/{i}", samples, ".nii")
    flags = [f"--outputs={tmp_path}/noise", f"--targets={tmp_path}/truth", f"--metrics={','.join(names)}"]
    flags.append(f"--dino_weights={write_tiny_dino(tmp_path / 'dino')}")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    program = [sys.executable, "-c", "import sys, bbdm_jax.cli.main as m; sys.exit(m.main())", "evaluate"]
    program += [*flags, f"--json={root}/hosts.json"]
    program += [f"--coordinator={address}", "--num_processes=2"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    hosts = [subprocess.Popen([*program, f"--process_id={i}"], env=environment) for i in range(2)]
    try:
        assert [host.wait(120) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    together = json.loads((root / "hosts.json").read_text())
    alone = evaluate(root, *flags)
    assert together["count"] == cases and together["intervals"] == alone["intervals"]
    assert [together[name] for name in names] == pytest.approx([alone[name] for name in names], 1e-4, 1e-6)
