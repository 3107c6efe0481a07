"""Workdirs written by released formats must keep opening. Never regenerate those in released/."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from tiny import error, logged, picture

from bbdm_jax import Translator
from bbdm_jax.cli.main import main

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("name", ["format1"])
def test_a_released_workdir_translates_as_it_did_and_trains_on(name, tmp_path):
    workdir = shutil.copytree(RELEASED / name, tmp_path / name)
    assert error(Translator.load(workdir)(picture(0), names=["a"]), np.load(RELEASED / f"{name}.npy")) < 2
    assert main(["train", f"--workdir={workdir}", "--config.train.steps=21"]) == 0
    assert [line["step"] for line in logged(workdir)] == [20, 21]
