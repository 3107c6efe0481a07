import argparse
import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from bbdm_jax.cli import evaluate as command
from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import initial
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.sample import translate_files
from bbdm_jax.workflows.setup import resolve

METRICS = ("diversity", "psnr", "ssim", "mae")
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
        run.write("initial", initial(run.model.unet, 0))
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
    assert (root / "pixel/evaluation/report.html").read_text().count("<polyline") == 1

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


def test_impossible_steps_are_refused(root):
    with pytest.raises(UserError, match="steps is 0"):
        evaluate(root, f"--workdir={root}/pixel", "--steps=2,0")


def test_two_hosts_score_what_one_does(root):
    rng = np.random.default_rng(1)
    for i in range(1, 6):
        (root / f"noise/{i}").mkdir(parents=True)
        for k in range(2):
            pixels = rng.integers(50 * i, size=(8, 8, 3), dtype=np.uint8)
            Image.fromarray(pixels).save(root / f"noise/{i}/output_{k}.png")
    flags = [f"--outputs={root}/noise", f"--targets={root}/data/val"]
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    program = [sys.executable, "-c", "import sys, bbdm_jax.cli.main as m; sys.exit(m.main())", "evaluate"]
    program += [*flags, f"--metrics={','.join(METRICS)}", f"--json={root}/hosts.json"]
    program += [f"--coordinator={address}", "--num_processes=2"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    hosts = [subprocess.Popen([*program, f"--process_id={i}"], env=environment) for i in range(2)]
    try:
        assert [host.wait(120) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    together = json.loads((root / "hosts.json").read_text())
    assert together["count"] == 5
    assert values(together) == pytest.approx(values(evaluate(root, *flags)), rel=1e-5)
