"""Times the waits of `bbdm train` and `bbdm sample` against another release of bbdm-jax.

    mkdir old && git archive COMMIT | tar -x -C old
    python benchmarks/against_release.py DATA old [--json=FILE]

A cold start runs from the command's launch, with no compiled programs, to its first step's line in
metrics.jsonl. Sampling is the whole command for four samples of the held-out split, with programs cached.
Each side has its own defaults. The sides take turns.
"""

import argparse
import json
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import commands
from speed import processor


@dataclass(frozen=True)
class Side:
    checkout: Path
    root: Path

    def bbdm(self, *flags: str, until: Path | None = None) -> float:
        command = [sys.executable, "-m", "bbdm_jax", *flags, f"--workdir={self.root}/run"]
        return commands.seconds(command, self.root / "cache", self.checkout, until)

    def cold_start(self, data: Path) -> float:
        flags = (f"--data={data}", "--config.train.steps=2", "--config.train.log_every=1")
        return self.bbdm("train", *flags, until=self.root / "run" / "metrics.jsonl")

    def four_samples(self) -> float:
        return self.bbdm("sample", "--samples=4", f"--output={tempfile.mkdtemp(dir=self.root)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("other", type=Path, help="the folder that holds the other release's bbdm_jax/")
    parser.add_argument("--json", type=Path, help="write every figure here")
    parser.add_argument("--rounds", type=int, default=2, help="timings of each")
    args = parser.parse_args()
    if not (args.other / "bbdm_jax").is_dir():  # Python would import the installed one instead.
        parser.error(f"{args.other} holds no bbdm_jax/.")
    checkouts = {"ours": Path(__file__).parents[1], "other": args.other}
    seconds = {wait: {name: [] for name in checkouts} for wait in ("cold_start", "four_samples")}
    with tempfile.TemporaryDirectory() as root:
        for turn in range(args.rounds):
            sides = {name: Side(checkouts[name], Path(root, f"{name}{turn}")) for name in checkouts}
            for name, side in sides.items():
                seconds["cold_start"][name].append(side.cold_start(args.data.resolve()))
        for side in sides.values():
            side.four_samples()  # Fills its cache.
        for _ in range(args.rounds):
            for name, side in sides.items():
                seconds["four_samples"][name].append(side.four_samples())
    shares = {
        wait: statistics.median(own["ours"]) / statistics.median(own["other"])
        for wait, own in seconds.items()
    }
    summary = {"processor": processor(), "share_of_the_other's_time": shares, "seconds": seconds}
    print(text := json.dumps(summary, indent=2))
    if args.json:
        args.json.write_text(text + "\n")


if __name__ == "__main__":
    main()
