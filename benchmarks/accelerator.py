"""python benchmarks/accelerator.py [--quick] [--only=PART,...] [--json=FILE]

Checks and times bbdm-jax on whatever device it finds, offline, on generated data. The parts:

    volumes    the default recipe, through the commands: train, kill, resume, sample, evaluate, export
    paper      train.py and sample.py on configs/edges2shoes.py, with a random VQGAN
    numerics   outputs and gradients in each precision and with each attention, against the CPU's
    speed      the f4 model against tuned PyTorch, and the default recipe's throughput

Each part is a process of its own. A part that fails does not stop the others, and the JSON is written anew
at each finding. It exits with 1 if any failed. The package need not be installed, but its dependencies must.
"""

import argparse
import contextlib
import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
CHECKS = ("volumes", "paper", "numerics")
PARTS = (*CHECKS, "speed")
ROOM_BYTES, ROOM_CORES = 70 * 2**30, 12
"""With this much GPU memory and this many cores, all that is not timed runs at once."""


class Options(NamedTuple):
    """What a part is given. `device` is what the part of that name found, and `folder` is its own."""

    quick: bool
    parallel: bool
    torch_python: str
    device: dict[str, Any]
    folder: str = ""


class Part:
    """A running part. It appends its findings to a file, as lines of JSON."""

    def __init__(self, name: str, options: Options, scratch: Path) -> None:
        self.name, self._folder, self._began = name, scratch / name, time.monotonic()
        self._folder.mkdir()
        (self._folder / "findings.jsonl").touch()
        given = json.dumps(options._replace(folder=str(self._folder)))
        with open(self._folder / "log.txt", "wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, __file__, "--part", name, given],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def report(self, limit: float) -> dict[str, Any]:
        """What it has found so far. A finding that holds an `error` fails the part, which may still go on."""
        status, seconds = self._process.poll(), time.monotonic() - self._began
        found: dict[str, Any] = {}
        for line in (self._folder / "findings.jsonl").read_text().split("\n")[:-1]:
            found |= json.loads(line)
        if status is None and seconds < limit:
            return {"status": "running"} | found
        self.kill()
        if status != 0:
            found.setdefault("error", f"Exit status {status}." if status else f"Not done in {limit:g} s.")
        if any("error" in one for one in (found, *found.values()) if isinstance(one, dict)):
            log = (self._folder / "log.txt").read_text(errors="replace")[-6000:]
            return {"status": "failed", "seconds": round(seconds)} | found | {"log": log}
        return {"status": "passed", "seconds": round(seconds)} | found

    def kill(self) -> None:
        """With every process that it started."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


def run_part(name: str, options: Options) -> None:
    """In the part's own process. Its function yields each finding under a name."""
    part = importlib.import_module(f"accelerator_parts.{name}")
    with open(Path(options.folder, "findings.jsonl"), "a", buffering=1) as findings:
        try:
            for key, finding in part.run(options):
                print(json.dumps({key: finding}), file=findings)
        except Exception as error:
            traceback.print_exc()
            print(json.dumps({"error": f"{type(error).__name__}: {error}"[-3000:]}), file=findings)


def run_together(
    names: list[str], options: Options, scratch: Path, results: dict[str, Any], file: Path, limit: float
) -> None:
    with contextlib.ExitStack() as cleanup:
        running = [Part(name, options, scratch) for name in names]
        for part in running:
            cleanup.callback(part.kill)
        while running:
            time.sleep(0.2)
            for part in list(running):
                if (report := part.report(limit)) == (before := results.get(part.name, {})):
                    continue
                results[part.name] = report
                file.with_name(f"{file.name}.partial").write_text(json.dumps(results, indent=2) + "\n")
                file.with_name(f"{file.name}.partial").replace(file)
                for key in (key for key in report if report[key] != before.get(key)):
                    print(f"{part.name} {key}: {report[key]}", flush=True)
                if report["status"] != "running":
                    running.remove(part)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--quick", action="store_true", help="a rehearsal with small networks, whose timings mean nothing")
    add("--only", default=",".join(PARTS), help="some of the parts, with commas")
    add("--json", type=Path, default=Path("accelerator.json"), help="default: accelerator.json")
    add("--limit", type=float, default=3600, metavar="SECONDS", help="a part that takes longer fails")
    add("--parallel", action=argparse.BooleanOptionalAction, help="default: on a GPU of 80 GB with 12 cores")
    add("--torch_python", default=sys.executable, help="a Python with torch and diffusers")
    add("--scratch", help="where to work (default: the temporary folder). It takes about 10 GB")
    args = parser.parse_args()
    args.only = args.only.split(",")
    if unknown := set(args.only) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}. Choose from {', '.join(PARTS)}")
    return args


def main() -> int:
    args, began = parse(), time.monotonic()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So that the parts are ended.
    args.json.parent.mkdir(parents=True, exist_ok=True)
    results: dict[str, Any] = {"quick": args.quick}
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        scratch = Path(folder).resolve()
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "HF_HUB_OFFLINE": "1"}
        os.environ.setdefault("BBDM_CACHE", str(scratch / "cache"))
        options = Options(args.quick, False, args.torch_python, {})
        run_together(["device"], options, scratch, results, args.json, args.limit)
        if (device := results["device"])["status"] == "failed":
            return 1
        has_room = device["platform"] == "gpu" and device["bytes"] >= ROOM_BYTES
        has_room = has_room and device["cores"] >= ROOM_CORES
        options = options._replace(
            device=device, parallel=has_room if args.parallel is None else args.parallel
        )
        for group in [CHECKS, ["speed"]] if options.parallel else [[name] for name in PARTS]:
            names = [name for name in group if name in args.only]
            run_together(names, options, scratch, results, args.json, args.limit)
    failed = [name for name in args.only if results[name]["status"] == "failed"]
    verdict = f"FAILED: {', '.join(failed)}" if failed else "Passed"
    print(f"{verdict}, on {device['kind']}, in {time.monotonic() - began:.0f} s. See {args.json}.")
    return int(bool(failed))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--part"]:
        run_part(sys.argv[2], Options(*json.loads(sys.argv[3])))
    else:
        sys.exit(main())
