"""configs/edges2shoes.py at full size, from an empty cache to a translated image.

    python benchmarks/full_size.py PAIRS [--scratch DIR]

PAIRS is a folder with at least three side-by-side JPEG files. Two are served as edges2shoes' training
split and one as its held-out split, beside a random f4 VQGAN in LDM's format, from a server on this
machine. The run downloads both, builds the dataset, caches latents, trains for two steps and samples in
two. It needs about 10 GB of memory, and over 5 GB of scratch space, which it gives back.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import loopback  # noqa: E402
from original_files import as_torch, random_weights, save_ldm  # noqa: E402
from PIL import Image  # noqa: E402

from bbdm_jax.networks.params import count, shapes  # noqa: E402
from bbdm_jax.networks.vqgan import VQGANSpec  # noqa: E402
from bbdm_jax.run.workdir import Run  # noqa: E402


def measure(script: str, flags: list[str], environment: dict[str, str]) -> dict[str, float]:
    start = time.monotonic()
    process = subprocess.Popen([sys.executable, script, *flags], cwd=ROOT, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{script} failed.")
    return {
        "seconds": round(time.monotonic() - start),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime),
        "peak_gb": round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, 1),
    }


def run_preset(pairs: list[Path], scratch: Path, mirror: loopback.Mirror) -> dict[str, object]:
    splits = zip(("train", "train", "val"), pairs, strict=True)
    archive = {f"edges2shoes/{split}/{pair.name}": pair.read_bytes() for split, pair in splits}
    vqgan = save_ldm(as_torch(VQGANSpec(), random_weights(VQGANSpec())), scratch / "vq-f4.zip")
    mirror.files["/pix2pix/datasets/edges2shoes.tar.gz"] = loopback.tar_gz(archive)
    mirror.files["/files/latent-diffusion/vq-f4.zip"] = vqgan.read_bytes()
    environment = os.environ | {
        "BBDM_MIRROR": mirror.url,
        "BBDM_CACHE": str(scratch / "cache"),
        "TFDS_DATA_DIR": "",
        "no_proxy": "127.0.0.1",
    }
    workdir, output = scratch / "run", scratch / "output"
    short = ("steps=2", "batch_size=1", "log_every=1", "previews=False")
    flags = ["--config=configs/edges2shoes.py", *(f"--config.train.{setting}" for setting in short)]
    train = measure("train.py", [f"--workdir={workdir}", *flags], environment)
    sample = measure("sample.py", [f"--workdir={workdir}", f"--output={output}", "--steps=2"], environment)

    run = Run.open(workdir)
    losses = [json.loads(line)["loss"] for line in (workdir / "metrics.jsonl").read_text().splitlines()]
    if len(losses) != 2 or not all(map(math.isfinite, losses)):
        sys.exit(f"The losses are {losses}.")
    with Image.open(output / f"{pairs[2].stem}.png") as image:
        size = image.size
    return {
        "unet_parameters": count(shapes(run.method.networks)),
        "vqgan_parameters": count(run.read("vqgan")),
        "downloads": [path for path, _ in mirror.requests],
        "losses": losses,
        "output_size": size,
        "scratch_gb": round(sum(path.stat().st_size for path in scratch.rglob("*")) / 1e9, 1),
        "train": train,
        "sample": sample,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--scratch", help="where to work (default: the system's temporary folder)")
    args = parser.parse_args()
    pairs = sorted(args.pairs.glob("*.jpg"))[:3]
    if len(pairs) < 3:
        parser.error(f"{args.pairs} must hold three .jpg files")
    with tempfile.TemporaryDirectory(dir=args.scratch) as scratch, loopback.serve() as mirror:
        print(json.dumps(run_preset(pairs, Path(scratch).resolve(), mirror), indent=2))


if __name__ == "__main__":
    main()
