"""Configs, flags, and the mistakes that are named before anything compiles."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from tiny import tiny_config, write_pairs

from bbdm_jax import config as configs
from bbdm_jax.cli.flags import split_overrides
from bbdm_jax.cli.main import COMMANDS, main
from bbdm_jax.networks.params import bind, count, shapes
from bbdm_jax.training.setup import batch_size, resolve

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_pairs(tmp_path_factory.mktemp("data"), size=(100, 140))


def test_text_is_read_as_each_keys_type():
    flags = [
        "--config.train.steps=1e4",
        "--config.data.reverse",
        "--x",
        "--config.model.multipliers",
        "(1, 2)",
    ]
    rest, overrides = split_overrides(flags)
    config = configs.override(configs.defaults(), overrides | {"data.size": 64})
    assert rest == ["--x"]
    assert (config.train.steps, config.data.reverse) == (10_000, True)
    assert (config.model.multipliers, config.data.size) == ((1, 2), "64")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--config.train.stpes=5"], "Did you mean train.steps?"),
        (["--config.train.steps=many"], "train.steps cannot be 'many'"),
        (["--config.train.steps=0"], "train.steps is 0"),
        (["--config.train.loss=l3"], "l1, l2"),
        (["--config.model.source=none"], "model.source=concat"),
        (["--config.sample.steps=2000"], "Lower sample.steps"),
        (["--config.train.batch_size=7", "--config.train.accumulate=2"], "multiple of 2"),
        (["--config=small_pixle"], "small_pixel"),
        (["--data=nowhere"], "nowhere does not exist"),
    ],
)
def test_a_mistake_ends_in_one_message(data, tmp_path, capsys, flags, words):
    assert main(["train", f"--data={data}", f"--workdir={tmp_path}", *flags]) == 1
    message = capsys.readouterr().err
    assert words in message and "Traceback" not in message


def test_a_misspelt_flag_gets_the_nearest_one(capsys):
    with pytest.raises(SystemExit):
        main(["sample", "--stpes=3"])
    assert "did you mean --steps?" in capsys.readouterr().err


def test_with_no_config_the_model_suits_the_data(data, tmp_path):
    run = resolve(configs.override(configs.defaults(), {"data.path": data}), tmp_path).run
    assert (run.config.data.size, run.config.data.fit, run.config.model.source) == (
        "100x140",
        "resize",
        "concat",
    )
    assert run.model.unet.stride == 16


def test_small_pixel_keeps_to_its_budget(data, tmp_path):
    run = resolve(configs.override(configs.load("small_pixel"), {"data.path": data}), tmp_path).run
    assert count(shapes(run.model.unet)) <= 3_000_000
    assert (run.config.train.steps, run.config.train.batch_size, run.config.data.size) == (3000, 8, "64")


@pytest.mark.parametrize("remat", [False, True])
def test_remat_reaches_the_network(data, tmp_path, remat):
    unet = resolve(tiny_config(data, {"train.remat": remat}), tmp_path).run.model.unet
    x = jax.numpy.zeros((1, 8, 8, 3))
    traced = jax.make_jaxpr(lambda params: bind(unet, params)(x, jax.numpy.zeros(1, int), x))(shapes(unet))
    assert ("prevent_cse" in str(traced)) == remat


def test_an_open_batch_size_fits_the_devices():
    assert [batch_size(configs.defaults(), devices) for devices in (1, 3, 64)] == [8, 9, 64]


def test_help_imports_nothing_heavy():
    program = (
        "import contextlib, sys; from bbdm_jax.cli.main import main, COMMANDS\n"
        "for command in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): main([command, '--help'])\n"
        "print({'jax', 'numpy'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert printed.count("usage:") == len(COMMANDS) and printed.endswith("set()\n")


def test_the_manual_lists_every_key():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs" / "configuration.md").read_text()))
    assert set(configs.flatten(configs.defaults())) <= listed
