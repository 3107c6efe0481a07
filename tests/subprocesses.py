"""Real `bbdm` processes on tiny runs, alone or joined over loopback."""

import contextlib
import json
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

BBDM = ("-m", "bbdm_jax")
PATIENCE = 600  # Seconds. Only a hang takes this long.
SURVIVE = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "survive.py"))
# One model for every test, so that they share compiled programs.
TINY = dict(key.split("=") for key in SURVIVE["TINY"].split()) | {"vqgan.steps": 12, "sample.steps": 2}


def write_pairs(folder, train=11, val=5):
    rng = np.random.default_rng(0)
    for split, count in (("train", train), ("val", val)):
        (folder / split).mkdir(parents=True)
        for i in range(count):
            Image.fromarray(rng.integers(256, size=(8, 16, 3), dtype=np.uint8)).save(
                folder / split / f"{i}.png"
            )
    return folder


def config_flags(changes):
    return [f"--config.{key}={value}" for key, value in (TINY | changes).items()]


class Process(subprocess.Popen):
    def __init__(self, arguments, devices=1, env=None, program=BBDM):
        self._log = tempfile.NamedTemporaryFile("r")  # noqa: SIM115
        env = os.environ | SURVIVE["QUICK_COMPILING"] | {"JAX_NUM_CPU_DEVICES": str(devices)} | (env or {})
        with open(self._log.name, "w") as log:
            command = [sys.executable, *program, *map(str, arguments)]
            super().__init__(command, env=env, stdout=log, stderr=log)

    @property
    def output(self):
        self._log.seek(0)
        return self._log.read()

    def ends_with(self, status):
        assert self.wait(PATIENCE) == status, self.output
        assert "Traceback" not in self.output
        return self.output

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.poll() is None and time.monotonic() < deadline, self.output
            time.sleep(0.02)

    def __exit__(self, *error):
        self.kill()
        self.wait()
        self._log.close()


def run(arguments, devices=1, env=None, status=0):
    with Process(arguments, devices, env) as process:
        return process.ends_with(status)


@contextlib.contextmanager
def two_hosts(arguments, devices=2, env=None, program=BBDM):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = {"JAX_COORDINATOR_BIND_ADDRESS": address, "BBDM_HEARTBEAT_SECONDS": "20"} | (env or {})
    flags = [*arguments, f"--coordinator={address}", "--num_processes=2"]
    with Process([*flags, "--process_id=0"], devices, env, program) as first:  # noqa: SIM117
        with Process([*flags, "--process_id=1"], devices, env, program) as second:
            yield first, second


def run_on_two_hosts(arguments, devices=2, env=None):
    with two_hosts(arguments, devices, env) as hosts:
        return [host.ends_with(0) for host in hosts]


def logged(folder, key="step"):
    path = folder / "metrics.jsonl"
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line)[key] for line in lines if line.endswith("\n") and f'"{key}"' in line]
