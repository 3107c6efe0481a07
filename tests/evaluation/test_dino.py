"""DINOv2, against figures that the transformers library gave for the same weights and pictures."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from evaluating import evaluate, save, save_samples
from tiny import picture
from tiny_dino import CONFIG, write_tiny_dino

import bbdm_jax
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation import features
from bbdm_jax.interop.dino_weights import load_dino

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.optimised]
FOLDERS = "--outputs=out", "--targets=truth"


def write_pictures():
    """Eight targets, and two noisy samples of each."""
    rng = np.random.default_rng(0)
    for i in range(8):
        save(f"truth/{i}.png", target := picture(i, (32, 32)))
        noisy = (target + rng.normal(0, [[[[10]]], [[[40]]]], (2, *target.shape))).clip(0, 255)
        save_samples(f"out/{i}", noisy.astype(np.uint8), ".png")


def test_a_folder_of_weights_gives_the_distances_that_transformers_gave():
    write_pictures()
    result = evaluate(*FOLDERS, f"--dino_weights={write_tiny_dino('tiny')}", metrics="fd_dino,kd_dino")
    assert (result["fd_dino"], result["kd_dino"]) == pytest.approx((2.00524e-3, 6.7435e-5), abs=1e-6)
    digest = hashlib.sha256(Path("tiny/model.safetensors").read_bytes()).hexdigest()
    assert (result["dino_model"], result["dino_sha256"]) == ("tiny", digest)


def test_the_real_weights_give_the_distances_that_transformers_gave():
    try:
        load_dino()
    except UserError as error:
        if "could not be downloaded" not in str(error):
            raise
        pytest.skip("Hugging Face cannot be reached")
    write_pictures()
    result = evaluate(*FOLDERS, metrics="fd_dino,kd_dino")
    assert (result["fd_dino"], result["kd_dino"]) == pytest.approx((1750.0248, 323.80765), rel=3e-5)
    assert result["dino_model"] == "facebook/dinov2-small"


def test_channels_and_slices_are_grey_pictures(monkeypatch):
    monkeypatch.setattr(features, "_CACHE_SIZE", 3)
    truth, output = (np.stack([picture(seed + i, (16, 16))[..., 0] for i in range(4)], -1) for seed in (0, 9))
    output[..., 1] = output[..., 0]
    results, flag = [], f"--dino_weights={write_tiny_dino('tiny')}"
    for place, volume in {"truth": truth, "out": output}.items():
        save(f"slices/{place}/a.nii", volume)
        save(f"channels/{place}/a.npy", volume)
        for i in range(4):
            save(f"greys/{place}/{i}.png", volume[..., [i, i, i]])
    for kind in ("greys", "slices", "channels"):
        result = evaluate(f"--outputs={kind}/out", f"--targets={kind}/truth", flag, metrics="fd_dino,kd_dino")
        results.append([result["fd_dino"], result["kd_dino"]])
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("config", "change", "message"),
    [
        ({"model_type": "vit"}, dict, "model_type is 'vit'"),
        ({"use_swiglu_ffn": True}, dict, "use_swiglu_ffn"),
        ({"num_hidden_layers": 1}, dict, "has no place"),
        ({"hidden_size": 24}, dict, "wrong shape"),
        ({"patch_size": 0}, dict, "damaged"),
        ({}, lambda tensors: tensors.pop("layernorm.bias"), r"no 'layernorm\.bias'"),
        ({}, lambda tensors: tensors["layernorm.bias"].fill(np.nan), "not finite"),
    ],
)
def test_other_weights_are_never_taken_for_dinov2(config, change, message):
    with pytest.raises(UserError, match=f"{message}.*--dino_weights"):
        load_dino(write_tiny_dino("other", CONFIG | config, change))


def test_a_missing_or_cut_file_is_named():
    file = Path(write_tiny_dino("tiny"), "model.safetensors")
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(UserError, match="tiny is damaged"):
        load_dino("tiny")
    file.unlink()
    with pytest.raises(UserError, match=r"model\.safetensors does not exist"):
        load_dino("tiny")


def test_offline_the_other_metrics_still_run_and_nothing_is_reported_home():
    write_pictures()
    program = (
        "import sys; from bbdm_jax.cli.main import main; status = main(); import huggingface_hub as hub; "
        "sys.exit(status or not hub.constants.HF_HUB_DISABLE_TELEMETRY)"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
    environment |= {"HF_HUB_OFFLINE": "1", "HF_HOME": os.path.abspath("empty")}
    flags = ["evaluate", *FOLDERS, "--metrics=fd_dino,mae", "--json=result.json"]
    subprocess.run([sys.executable, "-c", program, *flags], env=environment, check=True)
    result = json.loads(Path("result.json").read_text())
    assert (
        result["mae"] and result["fd_dino"] is None and "--dino_weights" in result["unavailable"]["fd_dino"]
    )


def test_only_evaluation_can_reach_dinov2():
    package = Path(bbdm_jax.__file__).parent
    users = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if "dino" in path.read_text().lower()
    }
    assert {name for name in users if "evaluat" not in name} == {
        "networks/dino.py",
        "interop/dino_weights.py",
    }
