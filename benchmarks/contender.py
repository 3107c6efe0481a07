"""One implementation being timed, in a process of its own, so that its peak memory is its own.

The process builds its workload from speed_jax.py or speed_torch.py, and times it whenever it is asked to.
"""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]

Work = tuple[Callable[[], Any], dict[str, int]]
"""What to time, and its sizes: the U-Net's `parameters`, and any counts of what one call gets through."""


class Workload(NamedTuple):
    """`case` names a function of both modules. `way` is `ours`, or one of the peer's.

    `small` shrinks the f4 model for a rehearsal, and `data` is a folder of paired volumes.
    """

    case: str
    way: str
    batch: int = 8
    steps: int = 1
    small: bool = False
    data: str = ""


class Contender:
    """`ask` starts a timing and `answer` waits for it, so that several can compile at once."""

    def __init__(self, workload: Workload, python: str = sys.executable) -> None:
        self.workload = workload
        paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        self._process = subprocess.Popen(
            [python, __file__, json.dumps(workload)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": paths},
            bufsize=0,
        )

    def ask(self, least_seconds: float = 0) -> None:
        """The work is repeated until that much time has passed."""
        self._process.stdin.write(f"{least_seconds}\n".encode())

    def answer(self) -> dict[str, Any]:
        if not (line := self._process.stdout.readline()):
            raise ChildProcessError(f"{self.workload[:2]} ended with status {self._process.wait()}")
        return json.loads(line)

    def close(self) -> None:
        self._process.stdin.close()
        self._process.wait()


def _serve(workload: Workload) -> None:
    from bbdm_jax.system import allocator, cores

    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # What libraries print must not be taken for an answer.
    allocator.keep_freed_blocks()
    side = importlib.import_module("speed_jax" if workload.way == "ours" else "speed_torch")
    work, sizes = getattr(side, workload.case)(workload)
    for line in sys.stdin:
        start, used, calls = time.perf_counter(), time.process_time(), 0
        while not calls or time.perf_counter() - start < float(line):
            work()
            calls += 1
        seconds, used = time.perf_counter() - start, time.process_time() - used
        name, peak = side.device()
        resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        answer = {
            "seconds": seconds / calls,
            "cpu_share": used / seconds / cores.available(),
            "device": name,
            "peak_bytes": peak or resident * (1 if sys.platform == "darwin" else 1024),
        }
        print(json.dumps(answer | sizes), file=answers)


if __name__ == "__main__":
    _serve(Workload(*json.loads(sys.argv[1])))
