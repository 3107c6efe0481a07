"""python benchmarks/speed.py [--json=FILE]

Times bbdm-jax against PyTorch on the paper's f4 model at full size, on one GPU if there is one and else on
the CPU. Needs `pip install torch diffusers`, and about 20 GB of memory.

Each contender is a process of its own, so that its peak memory is its own. The contenders of a heat take
turns, one timing each, so that a change in the machine's mood falls on all of them. All have the same
allocator settings. Ours runs with its defaults, against the fastest of the peer's tuned ways.
"""

import argparse
import json
import os
import platform
import re
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from contender import Contender, Workload

from bbdm_jax.system import cores

TUNED = ("eager", "compiled", "channels_first")
HEATS = {  # Each has a case, and its contenders. Four training states do not fit in memory.
    "train": ("train", ("ours", "eager", "compiled")),
    "train_again": ("train", ("ours", "channels_first", "original")),
    "translate": ("translate", ("ours", *TUNED, "original")),
    "small_pixel": ("small_pixel", ("ours", *TUNED)),
    "encode": ("encode", ("ours",)),
}


def heat(name: str, batch: int, steps: int, rounds: int, torch_python: str) -> dict[str, Any]:
    case, ways = HEATS[name]
    contenders, answers = {}, {way: [] for way in ways}
    for turn in range(rounds + 1):
        for way in ways:
            if not turn:
                python = sys.executable if way == "ours" else torch_python
                contenders[way] = Contender(Workload(case, way, batch, steps), python)
            contenders[way].ask()
            answers[way].append(contenders[way].answer())
    results = {}
    for way in ways:
        contenders[way].close()
        first, *seconds = (answer["seconds"] for answer in answers[way])
        results[f"{name}/{way}"] = result = answers[way][-1] | {
            "batch": batch,
            "seconds": statistics.median(seconds),
            "fastest": min(seconds),
            "slowest": max(seconds),
            "compile_seconds": max(first - statistics.median(seconds), 0),
        }
        print(
            f"{name + '/' + way:28} {result['seconds']:7.3f} s ({min(seconds):.3f} to {max(seconds):.3f}), "
            f"{result['peak_bytes'] / 2**30:.2f} GiB, first call {result['compile_seconds']:.0f} s more",
            flush=True,
        )
    if len({result["parameters"] for result in results.values()}) > 1:
        raise SystemExit(f"The contenders in {name} do not have the same network: {results}")
    return results


def processor() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    units = "bfloat16 units" if cores.have_bfloat16() else "no bfloat16 units"
    return f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores, {units}"


def summarise(results: dict[str, Any]) -> dict[str, Any]:
    """Above 1, we are faster, or take less memory."""

    def ratio(case: str, peers: tuple[str, ...], figure: str = "seconds") -> float:
        """The least. Each peer is set against ours in its own heat."""
        return min(
            results[f"{heat}/{peer}"][figure] / results[f"{heat}/ours"][figure]
            for heat, (own, ways) in HEATS.items()
            for peer in peers
            if own == case and peer in ways
        )

    cases = ("train", "translate", "small_pixel")
    ratios = {f"{case}_vs_tuned": ratio(case, TUNED) for case in cases} | {
        "train_vs_original": ratio("train", ("original",)),
        "translate_vs_original": ratio("translate", ("original",)),
    }
    original, ours = (results[f"train_again/{way}"] for way in ("original", "ours"))
    both_flips = 2 * results["encode/ours"]["seconds"] / results["encode/ours"]["batch"]
    saved = (original["seconds"] - ours["seconds"]) / ours["batch"]
    return {
        "processor": ours["device"] or processor(),
        "ratios": ratios,
        "memory_ratios": {f"{case}_vs_tuned": ratio(case, TUNED, "peak_bytes") for case in cases},
        "latent_cache": {"seconds_per_pair": both_flips, "epochs_to_pay_off": both_flips / saved},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--json", type=Path, help="write every figure here")
    parser.add_argument("--batch", type=int, default=2, help="images in an f4 step or translation")
    parser.add_argument("--steps", type=int, default=5, help="network calls in a translation")
    parser.add_argument("--rounds", type=int, default=3, help="timings of each contender")
    parser.add_argument("--torch_python", default=sys.executable, help="a Python with torch and diffusers")
    args = parser.parse_args()
    os.environ.setdefault("CUDA_VISIBLE_DEVICES", "0")
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "HF_HUB_OFFLINE": "1"}
    results = {}
    with tempfile.TemporaryDirectory() as cache:  # So that every first call compiles, and is charged for it.
        for name in HEATS:
            os.environ |= dict.fromkeys(("BBDM_CACHE", "TORCHINDUCTOR_CACHE_DIR"), f"{cache}/{name}")
            batch, rounds = (8, 7 * args.rounds) if name == "small_pixel" else (args.batch, args.rounds)
            results |= heat(name, batch, args.steps, rounds, args.torch_python)
    summary = summarise(results)
    print(json.dumps(summary, indent=2))
    if args.json:
        args.json.write_text(json.dumps(summary | {"steps": args.steps, "results": results}, indent=2) + "\n")


if __name__ == "__main__":
    main()
