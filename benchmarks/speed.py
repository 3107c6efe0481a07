"""python benchmarks/speed.py [--json=FILE]

Times bbdm-jax against PyTorch on the paper's f4 model at full size, on one GPU if there is one and else on
the CPU. Needs `pip install torch diffusers`, and about 16 GB of memory.

Each contender is a process of its own, so that its peak memory is its own. The contenders of a heat take
turns, one timing each, so that a change in the machine's mood falls on all of them.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

OURS = ("float32", "bfloat16")
HEATS = (
    ("matmul", OURS),
    ("small_pixel", ("float32", "same", "plain")),
    ("train", ("float32", "original")),  # In two heats: four training states do not fit in memory.
    ("train", ("bfloat16", "tuned")),
    ("translate", (*OURS, "original", "tuned")),
    ("encode", OURS),
)
# GFLOP for one image at f4, counted as direct convolutions.
ENCODE, UNET, DECODE = 345, 248, 671


def contend(case: str, way: str, batch: int, steps: int, pipe: Connection) -> None:
    side = importlib.import_module("speed_jax" if way in OURS else "speed_torch")
    work, parameters = getattr(side, case)(way, batch, steps)
    while pipe.recv():
        start = time.perf_counter()
        parts = work()
        pipe.send({"all": time.perf_counter() - start} | (parts if isinstance(parts, dict) else {}))
    name, peak = side.device()
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    pipe.send({"device": name, "peak_bytes": peak or resident, "parameters": parameters})


def heat(case: str, ways: tuple[str, ...], batch: int, steps: int, rounds: int) -> dict[str, Any]:
    context, pipes, timings = multiprocessing.get_context("spawn"), {}, {way: [] for way in ways}
    for turn in range(rounds + 1):
        for way in ways:
            if not turn:
                pipes[way], theirs = context.Pipe()
                context.Process(target=contend, args=(case, way, batch, steps, theirs), daemon=True).start()
                theirs.close()
            pipes[way].send(True)
            timings[way].append(pipes[way].recv())
    results = {}
    for way in ways:
        pipes[way].send(False)
        first, *rest = timings[way]
        medians = {part: statistics.median(timing[part] for timing in rest) for part in first}
        seconds = [timing["all"] for timing in rest]
        results[f"{case}/{way}"] = result = pipes[way].recv() | {
            "batch": batch,
            "seconds": medians.pop("all"),
            "fastest": min(seconds),
            "slowest": max(seconds),
            "parts": medians,
            "compile_seconds": max(first["all"] - statistics.median(seconds), 0),
        }
        print(
            f"{case + '/' + way:20} {result['seconds']:7.3f} s ({min(seconds):.3f} to {max(seconds):.3f}), "
            f"{result['peak_bytes'] / 2**30:.1f} GiB, first call {result['compile_seconds']:.0f} s more",
            flush=True,
        )
    for process in context.active_children():
        process.join()
    if len({result["parameters"] for result in results.values()}) > 1:
        raise SystemExit(f"The contenders in {case} do not have the same network: {results}")
    return results


def processor() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", info)
    units = sorted(set(re.findall(r"\w*bf16", info))) or ["no bfloat16 units"]
    return f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores, {', '.join(units)}"


def summarise(results: dict[str, Any], steps: int) -> dict[str, Any]:
    seconds = {name: result["seconds"] for name, result in results.items()}
    best = {case: min(seconds[f"{case}/{way}"] for way in OURS) for case in ("train", "translate")}
    products = {way: results[f"matmul/{way}"] for way in OURS}
    peak = {way: r["seconds"] / r["fastest"] / r["parts"]["gflop"] for way, r in products.items()}
    for name, result in results.items():
        case, way = name.split("/")
        if case in best:
            training = 3 * UNET + 2 * ENCODE * (way == "original")
            gflop = result["batch"] * (training if case == "train" else ENCODE + steps * UNET + DECODE)
            units = "float32" if way in ("float32", "original") else "bfloat16"
            result["share_of_matmul_peak"] = gflop / result["seconds"] / peak[units]
    encoding = min(results[f"encode/{way}"]["parts"]["pair"] for way in OURS)
    saved = (seconds["train/original"] - best["train"]) / results["train/original"]["batch"]
    ratios = {
        "train_vs_original": seconds["train/original"] / best["train"],
        "train_vs_tuned": seconds["train/tuned"] / best["train"],
        "unet_step_float32": results["train/original"]["parts"]["unet"] / seconds["train/float32"],
        "translate_vs_original": seconds["translate/original"] / best["translate"],
        "translate_float32": seconds["translate/original"] / seconds["translate/float32"],
        "translate_vs_tuned": seconds["translate/tuned"] / best["translate"],
        "small_pixel": seconds["small_pixel/same"] / seconds["small_pixel/float32"],
        "small_pixel_vs_plain": seconds["small_pixel/plain"] / seconds["small_pixel/float32"],
    }
    memory = {
        f"{case}/{ours}_vs_{peer}": results[f"{case}/{peer}"]["peak_bytes"]
        / results[f"{case}/{ours}"]["peak_bytes"]
        for case in best
        for ours, peer in zip(OURS, ("original", "tuned"), strict=True)
    }
    return {
        "processor": results["matmul/float32"]["device"] or processor(),
        "matmul_peak_gflops": peak,
        "ratios": ratios,
        "memory_ratios": memory,
        "latent_cache": {"seconds_per_pair": 2 * encoding, "epochs_to_pay_off": 2 * encoding / saved},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--json", type=Path, help="write every figure here")
    parser.add_argument("--batch", type=int, default=2, help="images in an f4 step or translation")
    parser.add_argument("--steps", type=int, default=5, help="network calls in a translation")
    parser.add_argument("--rounds", type=int, default=3, help="timings of each contender")
    args = parser.parse_args()
    os.environ.setdefault("CUDA_VISIBLE_DEVICES", "0")
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "HF_HUB_OFFLINE": "1"}
    results = {}
    for case, ways in HEATS:
        batch, rounds = (8, 7 * args.rounds) if case == "small_pixel" else (args.batch, args.rounds)
        results |= heat(case, ways, batch, args.steps, rounds)
    summary = summarise(results, args.steps)
    print(json.dumps(summary, indent=2))
    if args.json:
        args.json.write_text(json.dumps(summary | {"steps": args.steps, "results": results}, indent=2) + "\n")


if __name__ == "__main__":
    main()
