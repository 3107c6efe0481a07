"""python benchmarks/own_data.py deep|large|noise FOLDER

Checks on generated data of the kind that scientists have, through the command line.

deep   12-bit one-channel 100x140 TIFFs to three-channel floats, with no config. Compares the error with
       that of predicting the mean image.
large  A small crop model translates a 4000x3000 image. Reports peak memory, and the error along tile
       borders beside the error elsewhere.
noise  32x32 targets with weak noise where the source is dark and strong noise elsewhere, with no config.
       Reports, for each region, the estimate's distance from the clean target and the samples' spread,
       both over the noise's deviation, and how often the 90% interval holds the noisy target.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

from bbdm_jax.translation.tiling import tile_starts

MEMORY_CAP = 4 * 10**9


def bbdm(*arguments: object, cap: int | None = None) -> float:
    """Run a command, and return its peak memory in GB. The cap is on all its writable memory."""
    limit = (lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))) if cap else None
    process = subprocess.Popen([sys.executable, "-m", "bbdm_jax", *map(str, arguments)], preexec_fn=limit)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"bbdm {arguments[0]} failed")
    return usage.ru_maxrss * 1024 / 1e9


def field(seed: int, size: tuple[int, int]) -> np.ndarray:
    """Smooth random blobs, from 0 to 1."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(size, np.float32), 4)
    return 1 / (1 + np.exp(-20 * noise))


def stain(x: np.ndarray) -> np.ndarray:
    """Three channels from 0 to 1: a curve, a threshold, and one that needs the neighbours."""
    return np.stack([4 * x * (1 - x), 1 / (1 + np.exp(12 * (x - 0.5))), ndimage.gaussian_filter(x, 2)], -1)


def deep(folder: Path, steps: int) -> dict[str, float]:
    targets = [
        (stain(field(seed, (100, 140))) * [1, 50, 0.01] - [0, 20, 0]).astype("f") for seed in range(108)
    ]
    for seed, target in enumerate(targets):
        source = (field(seed, (100, 140)) * 4095).astype(np.uint16)
        for side, image in (("source", source), ("target", target)):
            path = folder / "data" / ("train" if seed < 100 else "val") / side / f"{seed}.tif"
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, image, photometric="rgb" if side == "target" else None)
    bbdm("train", f"--data={folder}/data", f"--workdir={folder}/run", f"--config.train.steps={steps}")
    bbdm("sample", f"--workdir={folder}/run", f"--output={folder}/out")
    outputs = np.stack([tifffile.imread(next(folder.glob(f"out/{seed}.*"))) for seed in range(100, 108)])
    spans, truth = np.ptp(targets, axis=(0, 1, 2)), np.stack(targets[100:])
    guesses = {"model": outputs, "mean_image": np.mean(targets[:100], 0)}
    return {name: float((np.abs(guess - truth) / spans).mean()) for name, guess in guesses.items()}


def large(folder: Path, steps: int) -> dict[str, float]:
    def pair(seed: int, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        x = field(seed, size)
        return (x[..., None].repeat(3, -1) * 255).astype(np.uint8), (stain(x) * 255).astype(np.uint8)

    (folder / "data").mkdir(parents=True, exist_ok=True)
    for seed in range(40):
        Image.fromarray(np.hstack(pair(seed, (128, 128)))).save(folder / "data" / f"{seed}.png")
    small = {"data.fit": "crop", "data.size": 64, "model.width": 16, "model.multipliers": "1,1,2"}
    small |= {"train.steps": steps, "train.perceptual": 0, "train.previews": False}
    flags = [f"--config.{key}={value}" for key, value in small.items()]
    bbdm("train", f"--data={folder}/data", f"--workdir={folder}/run", *flags)
    source, target = pair(99, (3000, 4000))
    Image.fromarray(source).save(folder / "large.png")
    flags = [f"--workdir={folder}/run", f"--input={folder}/large.png", f"--output={folder}/out", "--steps=2"]
    peak = bbdm("sample", *flags, cap=MEMORY_CAP)
    errors = np.abs(np.asarray(Image.open(folder / "out" / "large.png"), np.float32) - target).mean(-1)
    border = np.zeros(errors.shape, bool)
    for lines in (border, border.T):
        for start in tile_starts(len(lines), 64)[1:-1]:
            lines[start - 1 : start + 1] = lines[start + 63 : start + 65] = True
    return {
        "peak_gb": peak,
        "border": float(errors[border].mean()),
        "elsewhere": float(errors[~border].mean()),
    }


def noise(folder: Path, steps: int) -> dict[str, float]:
    held_out, samples, levels = range(400, 420), 16, {"weak": 0.03, "strong": 0.12}
    sources = np.stack([field(seed, (32, 32)) for seed in range(held_out.stop)])
    clean, level = stain(sources)[..., 0], np.where(sources < 0.5, *levels.values())
    noisy = clean + level * np.random.default_rng(0).standard_normal(clean.shape)
    for side, images in (("source", sources), ("target", noisy)):
        for seed, image in enumerate(images):
            path = folder / "data" / ("val" if seed in held_out else "train") / side / f"{seed}.tif"
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, image.astype(np.float32))
    run, output = f"--workdir={folder}/run", f"--output={folder}/out"
    bbdm("train", f"--data={folder}/data", run, f"--config.train.steps={steps}")
    bbdm("sample", run, output, f"--samples={samples}", "--summary")
    bbdm("sample", run, f"--output={folder}/estimate", "--estimate")
    estimate, spread, low, high = (
        np.stack([tifffile.imread(folder / name.format(seed)) for seed in held_out])
        for name in ("estimate/{}.tif", "out/{}/spread.tif", "out/{}/low.tif", "out/{}/high.tif")
    )
    clean, level, noisy, result = clean[held_out], level[held_out], noisy[held_out], {}
    for name, deviation in levels.items():
        region = level == deviation
        result[f"{name}_error"] = float(np.abs(estimate - clean)[region].mean() / deviation)
        result[f"{name}_spread"] = float(spread[region].mean() / deviation)
        result[f"{name}_coverage"] = float(((low <= noisy) & (noisy <= high))[region].mean())
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    checks = {"deep": deep, "large": large, "noise": noise}
    parser.add_argument("check", choices=checks)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=150, help="training steps")
    args = parser.parse_args()
    print(json.dumps(checks[args.check](args.folder, args.steps)))
