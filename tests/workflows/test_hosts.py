"""One latent run, trained on one device, on four, and on two hosts that are killed and stopped on the way."""

import json
import shutil
import signal

import numpy as np
import pytest
from etils import epath
from PIL import Image
from subprocesses import PATIENCE, config_flags, logged, run, run_on_two_hosts, two_hosts, write_pairs

from bbdm_jax.cli import evaluate, sample
from bbdm_jax.cli.flags import Parser
from bbdm_jax.errors import UserError
from bbdm_jax.run import checkpoints
from bbdm_jax.system import cores, launch

STEPS = 24
SPLIT = {"train.accumulate": 2, "train.shard_optimizer": True}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """With flips, two shards of latents. Neither count is a multiple of the hosts."""
    return write_pairs(tmp_path_factory.mktemp("data"), train=131, val=5)


def training(data, workdir, changes=None):
    return [
        "train",
        f"--data={data}",
        f"--workdir={workdir}",
        *config_flags({"train.steps": STEPS} | (changes or {})),
    ]


def here(command, *flags):
    parser = Parser()
    command.add_flags(parser)
    assert command.run(parser.parse_args(flags)) == 0


@pytest.fixture(scope="module")
def alone(data, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("alone")
    run(training(data, workdir))
    return workdir


@pytest.fixture(scope="module")
def pod(data, tmp_path_factory):
    """The workdir, and what the hosts said when one was killed, and then when one was told to stop."""
    workdir = tmp_path_factory.mktemp("pod")
    with two_hosts(training(data, workdir, SPLIT)) as (first, second):
        second.wait_until(lambda: (workdir / "checkpoints" / "4").exists())
        second.kill()
        survivor = first.wait(PATIENCE), first.output
    with two_hosts(training(data, workdir, SPLIT)) as (first, second):
        first.wait_until(lambda: "%|" in first.output)
        second.send_signal(signal.SIGTERM)
        stopped = [host.ends_with(128 + signal.SIGTERM) for host in (first, second)]
    stop_step = checkpoints.steps(epath.Path(workdir / "checkpoints"))[-1]
    run(training(data, workdir))
    return workdir, survivor, stopped, stop_step


def assert_same_losses(found, wanted):
    assert logged(found) == list(range(1, STEPS + 1))
    for stage in ("vqgan", "."):
        for key in ("loss", "gradient_norm", "validation_loss"):
            np.testing.assert_allclose(logged(found / stage, key), logged(wanted / stage, key), rtol=1e-3)


@pytest.mark.skipif(cores.available() < 2, reason="it needs two cores")
def test_a_cpus_cores_share_the_batch_and_give_the_losses_of_one(data, alone, tmp_path):
    said = run(training(data, tmp_path), devices=-1)  # JAX's default: the user has named no number.
    assert said.count("cores share each batch") == 2 and "on 1 cpu device" in said
    assert_same_losses(tmp_path, alone)


def test_four_devices_give_the_losses_of_one(data, alone, tmp_path):
    shutil.copytree(alone, tmp_path, dirs_exist_ok=True)
    for name in ("checkpoints", "best"):
        shutil.rmtree(tmp_path / name)
    output = run(training(data, tmp_path), devices=4)
    assert "on 4 cpu device(s)" in output and "resuming" not in output
    assert_same_losses(tmp_path, alone)


def test_two_hosts_with_micro_batches_and_split_moments_then_one_device_give_the_same_losses(pod, alone):
    workdir, _, _, stop_step = pod
    assert 4 < stop_step < STEPS
    assert_same_losses(workdir, alone)


def test_a_host_exits_when_the_other_is_killed(pod):
    status, output = pod[1]
    assert status != 0, output


def test_a_signal_to_one_host_stops_both_at_one_step(pod):
    _, _, outputs, stop_step = pod
    assert "resuming from step" in outputs[0]
    assert all(f"Stopped and saved at step {stop_step}." in output for output in outputs)


def test_two_hosts_sample_each_held_out_image_once(alone, tmp_path):
    lead, _ = run_on_two_hosts(["sample", f"--workdir={alone}", f"--output={tmp_path}/two"])
    assert "Translated 5 input(s)" in lead and "already there" not in lead
    here(sample, f"--workdir={alone}", f"--output={tmp_path}/one")
    assert sorted(path.name for path in (tmp_path / "two").rglob("*.png")) == [f"{i}.png" for i in range(5)]
    for i in range(5):
        one, two = (np.asarray(Image.open(tmp_path / name / f"{i}.png"), int) for name in ("one", "two"))
        assert np.abs(one - two).max() <= 1


def test_two_hosts_score_each_held_out_image_once(alone, tmp_path):
    flags = [f"--workdir={alone}", "--metrics=mae,psnr", "--report="]
    run_on_two_hosts(["evaluate", *flags, f"--json={tmp_path}/two.json"])
    here(evaluate, *flags, f"--json={tmp_path}/one.json")
    one, two = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("one", "two"))
    assert two["count"] == 5
    assert [two["mae"], two["psnr"]] == pytest.approx([one["mae"], one["psnr"]], rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (("127.0.0.1:1", None, 0), "together"),
        (("127.0.0.1:1", 2, 2), "0 to 1"),
        (("127.0.0.1", 2, 0), "PORT"),
    ],
)
def test_mistaken_host_flags_are_refused(flags, cure):
    with pytest.raises(UserError, match=cure):
        launch.join_hosts(*flags)
