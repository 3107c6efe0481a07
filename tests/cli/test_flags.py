"""Flags, and what reading them costs."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bbdm_jax.cli import evaluate
from bbdm_jax.cli.flags import changes_from
from bbdm_jax.cli.main import COMMANDS, _parser, main
from bbdm_jax.config.schema import KEYS
from bbdm_jax.evaluation.metrics import METRICS


def test_a_misspelt_flag_gets_the_nearest_one(capsys):
    with pytest.raises(SystemExit):
        main(["sample", "--stpes=3"])
    assert "did you mean --steps?" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    program = (
        "import contextlib, sys; from bbdm_jax.cli.main import main, COMMANDS\n"
        "for command in COMMANDS:\n"
        "    with contextlib.suppress(SystemExit): main([command, '--help'])\n"
        "print({'jax', 'numpy', 'pathlib'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert printed.count("usage:") == len(COMMANDS) and printed.endswith("set()\n")


def test_every_flag_and_key_that_a_message_or_the_manual_names_exists():
    root, flags = Path(__file__).parents[2], {"--config.KEY", *(f"--config.{name}" for name in KEYS)}
    for command in COMMANDS:
        (commands,) = _parser(command)._subparsers._group_actions
        flags |= commands.choices[command]._option_string_actions.keys()
    code = "".join(path.read_text() for path in (root / "bbdm_jax").rglob("*.py"))
    manual = "".join(path.read_text() for path in (root / "README.md", *(root / "docs").glob("*.md")))
    named = re.findall(r"--[a-z_]++(?:\.\w+)*+(?!\.\{)", code) + re.findall(r"--config(?:\.\w+)+", manual)
    assert set(named) - flags == {"--file_format"}  # That one is TFDS's.


def test_naming_the_pairs_leaves_a_configs_mask_and_the_sides_replace_its_folder():
    def changes(*given):
        return changes_from(_parser("train").parse_args(["train", *given], argparse.Namespace(overrides={})))

    assert changes("--data=d") == {"data.path": "d"}
    assert changes("--source=a", "--target=b") == {"data.path": "", "data.source": "a", "data.target": "b"}


def test_the_help_lists_every_metric():
    assert evaluate.METRICS.split(", ") == list(METRICS)
