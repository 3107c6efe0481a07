"""Two hosts over loopback that save every second step, on time and with one of them late.

    python benchmarks/two_hosts.py [--runs=10] [--late=60] [--together=1]

Each case runs with and without `train.shard_optimizer`. The late host alternates, and is late in turn at
starting, after joining, at its first step and midway. It exits with 1 unless every run finishes.
"""

import argparse
import itertools
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

MOMENTS = ("start", "joined", "first step", "midway")
STEPS = 40
PATIENCE = 900  # Seconds. Only a hang takes this long.


def host(moment: str, seconds: float, arguments: list[str]) -> int:
    """`bbdm` itself, asleep for `seconds` at one moment."""
    time.sleep(seconds * (moment == "start"))
    from bbdm_jax.cli import main
    from bbdm_jax.data import pipeline

    start_devices, batches = main._start_devices, pipeline.training_batches

    def joined(args: argparse.Namespace) -> None:
        start_devices(args)
        time.sleep(seconds * (moment == "joined"))

    def late_batches(*request: Any) -> Iterator[Any]:
        for k, batch in enumerate(batches(*request)):
            time.sleep(seconds * (k == {"first step": 0, "midway": STEPS // 2 + 1}.get(moment)))
            yield batch

    main._start_devices, pipeline.training_batches = joined, late_batches  # type: ignore[assignment]
    return main.main(arguments)


def train(
    workdir: Path,
    shard: bool,
    moment: str = "start",
    delays: tuple[float, float] = (0, 0),
    steps: int = STEPS,
    data: str = "data.dataset=shapes",
) -> str:
    """What went wrong, or nothing."""
    survive = runpy.run_path(str(Path(__file__).with_name("survive.py")))
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    keys = [*survive["TINY"].split(), data, "vqgan.enabled=false", "train.perceptual=0"]
    keys += [f"train.steps={steps}", "train.checkpoint_every=2", f"train.shard_optimizer={shard}"]
    flags = ["train", f"--workdir={workdir}", f"--coordinator={address}", "--num_processes=2"]
    flags += [f"--config.{key}" for key in keys]
    environment = os.environ | survive["QUICK_COMPILING"]
    environment |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_COORDINATOR_BIND_ADDRESS": address,
    }

    def run(process: int) -> str:
        command = [
            sys.executable,
            __file__,
            "host",
            moment,
            str(delays[process]),
            *flags,
            f"--process_id={process}",
        ]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE)
        return f"host {process} exited with {ended.returncode}: {ended.stderr[-2000:]}\n" * bool(
            ended.returncode
        )

    with ThreadPoolExecutor(2) as pool:
        problems = "".join(pool.map(run, range(2)))
    whole = (workdir / "checkpoints" / str(steps)).is_dir() and len(survive["logged"](workdir)) == steps
    return problems or (
        "" if whole and any((workdir / "best").iterdir()) else "a checkpoint or a log is missing"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="of each case")
    parser.add_argument("--late", type=float, default=60, help="seconds")
    parser.add_argument("--together", type=int, default=1, help="runs at a time")
    args, failed = parser.parse_args(), 0
    for late, shard in itertools.product((0, args.late), (False, True)):
        with tempfile.TemporaryDirectory() as root, ThreadPoolExecutor(args.together) as pool:
            runs = [
                pool.submit(
                    train, Path(root, str(k)), shard, MOMENTS[k % 4], (late, 0) if k // 4 % 2 else (0, late)
                )
                for k in range(args.runs)
            ]
            problems = [problem for run in runs if (problem := run.result())]
        finished = args.runs - len(problems)
        print(
            f"shard_optimizer={shard}, {late:g} s late: {finished} of {args.runs} finished",
            *problems,
            sep="\n",
            flush=True,
        )
        failed += len(problems)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(host(sys.argv[2], float(sys.argv[3]), sys.argv[4:]) if sys.argv[1:2] == ["host"] else main())
