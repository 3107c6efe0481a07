"""Flags, and what reading them costs."""

import subprocess
import sys

import pytest

from bbdm_jax.cli.main import COMMANDS, main


def test_a_misspelt_flag_gets_the_nearest_one(capsys):
    with pytest.raises(SystemExit):
        main(["sample", "--stpes=3"])
    assert "did you mean --steps?" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    program = (
        "import contextlib, sys; from bbdm_jax.cli.main import main, COMMANDS\n"
        "for command in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): main([command, '--help'])\n"
        "print({'jax', 'numpy'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert printed.count("usage:") == len(COMMANDS) and printed.endswith("set()\n")
