"""Time and memory from a folder of pairs to the first example, as the folder grows.

    python benchmarks/startup.py [--pairs 5000 50000]

Each size is measured in a process of its own. Imports are left out of the time. Pairing alone is the
mean of fifteen, in which the sizes take turns.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import identity
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.survey import survey
from bbdm_jax.run.planner import plan_patch


def make_pairs(root: Path, count: int) -> None:
    """Hard links to a few 32x32 files, named so that pairing has to discover the suffixes."""
    rng = np.random.default_rng(0)
    for side in "AB":
        (root / side).mkdir()
        for i in range(count):
            path = root / side / f"{i}_{side}.png"
            if i % 1000 == 0:
                Image.fromarray(rng.integers(0, 256, (32, 32, 3), dtype=np.uint8)).save(path)
            else:
                os.link(root / side / f"{i // 1000 * 1000}_{side}.png", path)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def measure(root: str) -> tuple[float, float, float]:
    """CPU seconds, peak megabytes, and the part of the peak that came after the imports."""
    memory, start = peak_megabytes(), time.process_time()
    spec = DataSettings(path=root)
    dataset = open_dataset(spec)
    found = survey(dataset, spec)
    examples = Examples(dataset.train, plan_patch(spec, found), found.source, found.target)
    examples.fingerprint()
    identity.sample(dataset.train)
    examples.load(0)
    return time.process_time() - start, peak_megabytes(), peak_megabytes() - memory


def pairing_seconds(root: str) -> float:
    start = time.perf_counter()
    open_dataset(DataSettings(path=root))
    return time.perf_counter() - start


def in_a_process(function: Callable[[str], Any], root: str) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, (root,))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pairs", type=int, nargs="+", default=[5_000, 10_000, 50_000, 100_000])
    counts = parser.parse_args().pairs
    print("| Pairs | Pairing, s | All, CPU s | Peak MB | Of which after imports |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        roots = [os.path.join(folder, str(count)) for count in counts]
        for root, count in zip(roots, counts, strict=True):
            os.mkdir(root)
            make_pairs(Path(root), count)
        rounds = [[in_a_process(pairing_seconds, root) for root in roots] for _ in range(15)]
        for root, count, pairing in zip(roots, counts, np.mean(rounds, 0), strict=True):
            seconds, peak, grown = in_a_process(measure, root)
            print(f"| {count:,} | {pairing:.3f} | {seconds:.2f} | {peak:.0f} | {grown:.0f} |")


if __name__ == "__main__":
    main()
