"""The f4 model against tuned PyTorch, and the default recipe's throughput, on one GPU or on this host."""

import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from accelerator import Options
from contender import Contender, Workload

from accelerator_parts import Findings
from accelerator_parts.volumes import write_volumes

PEERS = ("eager", "compiled")
ROUNDS = 2
_SETTLING_SECONDS = 1.0  # nvidia-smi averages over up to the last second.


def run(options: Options) -> Findings:
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ["CUDA_DEVICE_ORDER"] = "PCI_BUS_ID"  # As nvidia-smi numbers them.
    data = str(write_volumes(Path(options.folder, "data"), options.quick))
    if obstacle := _against_peer(options):
        yield "peer", {"skipped": obstacle}
    ways, steps = ("ours",) if obstacle else ("ours", *PEERS), 2 if options.quick else 200
    workloads = [
        Workload(case, way, 8, steps, options.quick) for case in ("train", "translate") for way in ways
    ]
    workloads += [
        Workload(f"default_{case}", "ours", small=options.quick, data=data) for case in ("train", "translate")
    ]
    results = {}
    for group in [workloads] if options.parallel else [[one] for one in workloads]:
        for name, result in _timed(group, options):
            results[name] = result
            yield name, result
    for case in () if obstacle else ("train", "translate"):
        yield f"{case}_vs_tuned", _ratio(results[f"{case}/ours"], [results[f"{case}/{way}"] for way in PEERS])


def _against_peer(options: Options) -> str:
    if options.device["platform"] == "tpu":
        return "PyTorch is not timed on a TPU."
    look = (
        "import sys, importlib.util as u; sys.exit(not (u.find_spec('torch') and u.find_spec('diffusers')))"
    )
    lacks = subprocess.run([options.torch_python, "-c", look]).returncode
    return "It needs torch and diffusers. Install them, or give --torch_python." if lacks else ""


def _timed(group: list[Workload], options: Options) -> Findings:
    """They compile at once, and are then timed in turns. One that fails drops out."""
    contenders = {
        f"{one.case}/{one.way}": Contender(one, sys.executable if one.way == "ours" else options.torch_python)
        for one in group
    }
    for contender in contenders.values():
        contender.ask()
    turns: dict[str, list[dict[str, Any]]] = {name: [] for name in contenders}
    for turn in range(ROUNDS + 1):
        for name in list(turns):
            try:
                turns[name].append(_turn(contenders[name], options) if turn else contenders[name].answer())
            except OSError as error:
                del turns[name]
                yield name, {"error": str(error)}
    for name, (first, *timings) in turns.items():
        contenders[name].close()
        seconds, shares = [one["seconds"] for one in timings], [one["busy_share"] for one in timings]
        result = timings[-1] | {"seconds": statistics.median(seconds), "timings": seconds}
        result["first_call_seconds"] = first["seconds"]
        result["busy_share"] = None if None in shares else statistics.mean(shares)
        counts = [count for count in ("examples", "voxels") if count in result]
        yield name, result | {f"{count}_per_second": result[count] / result["seconds"] for count in counts}


def _turn(contender: Contender, options: Options) -> dict[str, Any]:
    """`busy_share` is the share of the time in which a GPU runs a kernel, or in which a CPU's cores work."""
    platform, shares = options.device["platform"], []
    contender.ask(0.2 if options.quick and platform != "gpu" else 3)
    with ThreadPoolExecutor(1) as pool:
        answer, began = pool.submit(contender.answer), time.monotonic()
        while platform == "gpu" and not answer.done():
            time.sleep(0.2)
            share = _gpu_share() if time.monotonic() - began > _SETTLING_SECONDS else None
            shares += [] if share is None or answer.done() else [share]
    busy = answer.result()["cpu_share"] if platform == "cpu" else statistics.mean(shares) if shares else None
    return answer.result() | {"busy_share": busy}


def _gpu_share() -> float | None:
    """None where there is no nvidia-smi, or it does not know, as on a MIG instance."""
    query = [f"--id={os.environ['CUDA_VISIBLE_DEVICES']}", "--query-gpu=utilization.gpu"]
    try:
        return int(subprocess.check_output(["nvidia-smi", *query, "--format=csv,noheader,nounits"])) / 100
    except (OSError, ValueError, subprocess.CalledProcessError):
        return None


def _ratio(ours: dict[str, Any], peers: list[dict[str, Any]]) -> dict[str, Any]:
    """Above 1, we are faster than the faster of the peer's ways, or take less memory than it."""
    if any("error" in one for one in (ours, *peers)):
        return {"error": "A contender failed."}
    peer = min(peers, key=lambda one: one["seconds"])
    if (peer["parameters"], bool(peer["device"])) != (ours["parameters"], bool(ours["device"])):
        return {"error": "The contenders differ in their networks or their devices."}
    return {"speed": peer["seconds"] / ours["seconds"], "memory": peer["peak_bytes"] / ours["peak_bytes"]}
