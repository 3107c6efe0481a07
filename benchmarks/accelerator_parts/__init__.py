"""The parts of accelerator.py. Each is a module whose `run(options)` yields its findings."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from accelerator import ROOT

sys.path.append(str(ROOT / "tests"))  # For random weights, and for LDM's file format.

Findings = Iterator[tuple[str, Any]]
BBDM = ("-m", "bbdm_jax")


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise RuntimeError(complaint)


def config_flags(changes: dict[str, Any]) -> list[str]:
    return [f"--config.{key}={value}" for key, value in changes.items()]


def start(*arguments: str, **options: Any) -> subprocess.Popen[str]:
    """Python, in the checkout."""
    return subprocess.Popen([sys.executable, *arguments], cwd=ROOT, text=True, **options)


def command(*arguments: str) -> tuple[dict[str, float], str]:
    """Its seconds, and what it printed."""
    began, process = time.monotonic(), start(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    printed = []
    for line in process.stdout:
        print(line, end="", flush=True)  # At once, so that the log of a part that hangs shows where.
        printed.append(line)
    require(not process.wait(), f"`{' '.join(arguments)}` ended with status {process.returncode}.")
    return {"seconds": round(time.monotonic() - began, 1)}, "".join(printed)


def training_log(workdir: Path, steps: int, every: int) -> dict[str, float]:
    """A summary of metrics.jsonl, which must hold each log step once, and no step that was not finite."""
    lines = [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]
    logged, losses = [line["step"] for line in lines], [line["loss"] or math.nan for line in lines]
    require(logged == list(range(every, steps + 1, every)), f"The steps in metrics.jsonl are {logged}.")
    require(all(map(math.isfinite, losses)), f"The losses are {losses}.")
    require(not lines[-1]["skipped_steps"], f"{lines[-1]['skipped_steps']} step(s) were not finite.")
    return {"first_loss": losses[0], "last_loss": losses[-1]}
