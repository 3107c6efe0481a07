"""Times `bbdm train` and `bbdm sample --estimate` against a plain U-Net in tuned PyTorch.

    python benchmarks/against_unet.py DATA [--json=FILE] [--config.KEY=VALUE ...]

DATA holds train/ and val/, each with source/ and target/ of int16 NIfTI volumes. Every timing is of a whole
command, from files to files. Training starts with no compiled programs, and translation has them cached.
The peer runs eager and under torch.compile, and the faster counts. It needs `pip install torch`.
Ours trains with its defaults, and any flags that this script does not know.
"""

import argparse
import json
import statistics
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import commands
import nibabel
import numpy as np
from speed import processor

WAYS = ("eager", "compiled")
REPEATS = (3, 2, 2)  # Of the held-out volume along each axis, to make a large one.


@dataclass(frozen=True)
class Bench:
    data: Path
    root: Path
    torch_python: str
    recipe: list[str]

    @property
    def source(self) -> Path:
        return min((self.data / "val" / "source").iterdir())

    def peer(self, way: str, job: str, place: Path, *flags: str) -> float:
        script, weights = Path(__file__).with_name("plain_unet.py"), self.root / f"{way}.pt"
        command = [self.torch_python, script, way, job, place, weights, *flags]
        return commands.seconds(command, self.root / way)

    def ours(self, run: str, job: str, *flags: str) -> float:
        command = [sys.executable, "-m", "bbdm_jax", job, f"--workdir={self.root}/{run}/run", *flags]
        return commands.seconds(command, self.root / run)

    def translate(self, who: str, source: Path) -> tuple[float, Path]:
        """`who` is one of the peer's ways, or one of our runs."""
        output = Path(tempfile.mkdtemp(dir=self.root)) / source.name
        if who in WAYS:
            return self.peer(who, "translate", source, f"--output={output}"), output
        return self.ours(
            who, "sample", "--estimate", f"--input={source}", f"--output={output.parent}"
        ), output

    def mae(self, who: str) -> float:
        """On the first held-out volume, in percent of its 0.1 to 99.9 percentiles."""
        truth = nibabel.load(self.data / "val" / "target" / self.source.name).get_fdata()
        found = nibabel.load(self.translate(who, self.source)[1]).get_fdata()
        return float(100 * np.abs(found - truth).mean() / np.ptp(np.percentile(truth, (0.1, 99.9))))


def training(bench: Bench, peer_steps: int, ladder: list[int], rounds: int) -> dict[str, dict[str, Any]]:
    """Ours trains afresh for each number of steps, up to the first that reaches the peer's error.

    That training and the peer's faster one then take further turns, each with an empty cache.
    """

    def peer(bench: Bench, way: str) -> float:
        return bench.peer(way, "train", bench.data / "train", f"--steps={peer_steps}")

    def ours(bench: Bench, run: str, steps: int) -> float:
        return bench.ours(
            run, "train", f"--data={bench.data}", f"--config.train.steps={steps}", *bench.recipe
        )

    found: dict[str, dict[str, Any]] = {way: {"seconds": [peer(bench, way)]} for way in WAYS}
    found["eager"]["mae"] = error = bench.mae("eager")  # Both ways do the same sums.
    print(json.dumps(found), flush=True)
    for steps in ladder:
        run = f"ours{steps}"
        found[run] = {"seconds": [ours(bench, run, steps)], "mae": bench.mae(run)}
        print(run, json.dumps(found[run]), flush=True)
        found[run]["reached"] = found[run]["mae"] <= error
        if found[run]["reached"]:
            break
    faster = min(WAYS, key=lambda way: found[way]["seconds"])
    for _ in range(rounds - 1):
        afresh = replace(bench, root=Path(tempfile.mkdtemp(dir=bench.root)))
        found[faster]["seconds"].append(peer(afresh, faster))
        found[run]["seconds"].append(ours(afresh, run, steps))
    return found


def translation(bench: Bench, run: str, rounds: int) -> dict[str, Any]:
    """The contenders take turns. Each one's first turn fills its cache, and does not count."""
    volume, large = nibabel.load(bench.source), bench.root / "large.nii.gz"
    values = np.tile(np.asarray(volume.dataobj), REPEATS)
    nibabel.save(nibabel.Nifti1Image(values, volume.affine), large)
    turns = [{who: bench.translate(who, large)[0] for who in (run, *WAYS)} for _ in range(rounds + 1)]
    return {"shape": values.shape, "seconds": {who: [turn[who] for turn in turns[1:]] for who in turns[0]}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--json", type=Path, help="write every figure here")
    parser.add_argument("--steps", type=int, nargs="+", default=[575, 650, 750, 1000], help="ours, to try")
    parser.add_argument("--peer_steps", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3, help="timings of each")
    parser.add_argument("--torch_python", default=sys.executable, help="a Python with torch and bbdm-jax")
    args, recipe = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as root:
        bench = Bench(args.data, Path(root), args.torch_python, recipe)
        trained = training(bench, args.peer_steps, sorted(args.steps), args.rounds)
        *_, run = trained
        translated = translation(bench, run, args.rounds)
    medians = {who: statistics.median(own) for who, own in translated["seconds"].items()}
    waits = {who: statistics.median(own["seconds"]) for who, own in trained.items()}
    training_ratio = min(waits[way] for way in WAYS) / waits[run]
    ratios = {
        "time_to_unet_error": training_ratio if trained[run]["reached"] else None,
        "estimate_vs_unet": min(medians[way] for way in WAYS) / medians[run],
    }
    summary = {
        "processor": processor(),
        "recipe": recipe,
        "ratios": ratios,
        "training": trained,
        "translation": translated,
    }
    print(text := json.dumps(summary, indent=2))
    if args.json:
        args.json.write_text(text + "\n")


if __name__ == "__main__":
    main()
