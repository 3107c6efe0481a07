"""benchmarks/speed.py compares like with like, whatever the defaults become."""

import json
from pathlib import Path

from subprocesses import Process

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
PEER = {"edges2shoes": 237_091_331, "small_pixel": 1_329_452}
"""The parameters of speed_torch.py's U-Nets, as PyTorch counts them."""
# Importing speed_jax tunes the whole process, so it gets one of its own.
COUNT = """
import json, sys
import speed_jax as ours
runs = {preset: ours._run(preset, ours.Workload("train", "ours")) for preset in sys.argv[1:]}
print(json.dumps({preset: ours.count(ours.shapes(run.method.networks)) for preset, run in runs.items()}))
"""


def test_our_networks_are_the_peers():
    with Process(PEER, env={"PYTHONPATH": str(BENCHMARKS)}, program=["-c", COUNT]) as counting:
        assert json.loads(counting.ends_with(0).splitlines()[-1]) == PEER
