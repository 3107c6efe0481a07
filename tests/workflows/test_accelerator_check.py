"""The cheap parts of benchmarks/accelerator.py's rehearsal, and how it reports a failure."""

import importlib
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from subprocesses import Process

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def rehearse(tmp_path, *flags, status=0):
    file = tmp_path / "found.json"
    with Process(["--quick", f"--json={file}", *flags], 2, program=[BENCHMARKS / "accelerator.py"]) as check:
        assert check.wait(900) == status, check.output
    return json.loads(file.read_text())


@pytest.fixture
def module(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(BENCHMARKS), *sys.path])
    return importlib.import_module


@pytest.mark.rehearsal
def test_the_default_recipe_goes_through_every_command(tmp_path):
    found = rehearse(tmp_path, "--only=volumes")
    assert found["device"]["platform"] == "cpu" and found["volumes"]["status"] == "passed"
    assert list(found["volumes"])[2:] == ["killed", "resumed", "sampled", "evaluated", "exported"]


def test_a_part_that_fails_is_recorded_and_the_next_one_runs(module, tmp_path, monkeypatch):
    accelerator, results, file = module("accelerator"), {}, tmp_path / "found.json"
    monkeypatch.setenv("PYTHONPATH", str(BENCHMARKS.parent))
    options = accelerator.Options(True, False, sys.executable, {})
    for name, limit in (("absent", 60), ("paper", 0.3), ("device", 120)):
        accelerator.run_together([name], options, tmp_path, results, file, limit)
    found = json.loads(file.read_text())
    assert [part["status"] for part in found.values()] == ["failed", "failed", "passed"]
    assert "No module named" in found["absent"]["log"] and found["paper"]["error"] == "Not done in 0.3 s."


def test_a_wrong_attention_fails_the_numerics(module, monkeypatch):
    numerics = module("accelerator_parts.numerics")
    attention, attend = numerics.networks(True)["attention"], numerics.attend
    monkeypatch.setenv("BBDM_ATTENTION", "fused")
    monkeypatch.setattr(numerics, "networks", lambda quick: {"attention": attention})
    monkeypatch.setattr(numerics, "attend", lambda q, k, v: attend(q, k if k.itemsize == 4 else 1.2 * k, v))
    found = dict(numerics.run(SimpleNamespace(quick=True)))
    assert [key for key in found if "error" in found[key]] == ["attention/bfloat16/plain"]
    assert "error" in numerics.errors(
        (np.full(2, np.nan), {"k": np.ones(2)}), (np.ones(2), {"k": np.ones(2)}), "float32"
    )


def test_a_gpus_busy_share_is_read_from_nvidia_smi(module, tmp_path, monkeypatch):
    speed = module("accelerator_parts.speed")
    (tmp_path / "nvidia-smi").write_text('#!/bin/sh\n[ "$1" = --id=3 ] && echo 87\n')
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    monkeypatch.setattr(speed, "_SETTLING_SECONDS", 0)
    asked, gpu_share = [], speed._gpu_share
    monkeypatch.setattr(speed, "_gpu_share", lambda: asked.append(1) or gpu_share())

    def answer():
        while len(asked) < 2:
            speed.time.sleep(0.01)
        return {"seconds": 1}

    options = SimpleNamespace(quick=True, device={"platform": "gpu"})
    found = speed._turn(SimpleNamespace(ask=lambda seconds: None, answer=answer), options)
    assert found == {"seconds": 1, "busy_share": 0.87}


@pytest.mark.rehearsal
def test_the_default_recipe_is_timed(module, tmp_path):
    speed = module("accelerator_parts.speed")
    data = str(speed.write_volumes(tmp_path, quick=True))
    group = [speed.Workload(case, "ours", small=True, data=data) for case in ("default_train", "absent")]
    found = dict(speed._timed(group, SimpleNamespace(quick=True, device={"platform": "cpu"})))
    timed = found["default_train/ours"]
    assert timed["voxels_per_second"] == pytest.approx(4 * 16 * 16 * timed["examples_per_second"])
    assert timed["busy_share"] > 0 and timed["peak_bytes"] > 0 and "status 1" in found["absent/ours"]["error"]
