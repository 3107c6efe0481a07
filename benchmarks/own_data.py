"""python benchmarks/own_data.py deep|large|vast|volume|noise|small FOLDER

Checks on generated data of the kind that scientists have, through the command line.

deep   12-bit one-channel 100x140 TIFFs to three-channel floats, with no config. Compares the error with
       that of predicting the mean image.
large  A small crop model translates a 4000x3000 image. Reports peak memory, and the error along tile
       borders beside the error elsewhere.
vast   A tiny crop model trains on a tiled 10,000x10,000 TIFF, and translates ones of 10,000, 15,000
       and 30,000 pixels a side under a memory cap. Reports seconds and peak memory. It needs 2 GB of disk.
volume The default recipe trains on small noisy volumes, and samples one of 512x512x400 under a memory cap.
       Along each axis, reports the error and the jump between adjacent planes: at the borders of regions, and
       the extremes over all planes, each as a multiple of the median plane's. A seam would stand out.
noise  150 targets of 128x128, in 64x64 crops, with weak noise where the source is dark and strong elsewhere.
       Reports, for each region, the estimate's distance from the clean target and the samples' spread,
       both over the noise's deviation, and how often the 90% interval holds the noisy target.
small  The same on 400 targets of 32x32, with no config: a sixth of the pixels.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import nibabel
import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

from bbdm_jax import Translator
from bbdm_jax.formats.scan import Scan
from bbdm_jax.translation.tiling import tile_starts

MEMORY_CAP = 2 * 10**9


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


def write_pairs(
    folder: Path, sources: Sequence[np.ndarray], targets: Sequence[np.ndarray], held_out: range
) -> None:
    for side, images in (("source", sources), ("target", targets)):
        for k, image in enumerate(images):
            path = folder / "data" / ("val" if k in held_out else "train") / side / f"{k}.tif"
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, image, photometric="rgb" if image.ndim == 3 else None)


def as_flags(keys: dict[str, object]) -> list[str]:
    return [f"--config.{key}={value}" for key, value in keys.items()]


def deep(folder: Path, steps: int) -> dict[str, float]:
    targets = [
        (stain(field(seed, (100, 140))) * [1, 50, 0.01] - [0, 20, 0]).astype("f") for seed in range(108)
    ]
    sources = [(field(seed, (100, 140)) * 4095).astype(np.uint16) for seed in range(108)]
    write_pairs(folder, sources, targets, range(100, 108))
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
    bbdm("train", f"--data={folder}/data", f"--workdir={folder}/run", *as_flags(small))
    source, target = pair(99, (3000, 4000))
    Image.fromarray(source).save(folder / "large.png")
    flags = [f"--workdir={folder}/run", f"--input={folder}/large.png", f"--output={folder}/out", "--steps=2"]
    peak = bbdm("sample", *flags, cap=2 * MEMORY_CAP)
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


def vast(folder: Path, steps: int) -> dict[str, float]:
    patch, sides = (field(0, (512, 512)) * 255).astype(np.uint8), (10_000, 15_000, 30_000)

    def tiled(path: Path, side: int, tile: np.ndarray) -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        tiles = (tile for _ in range((-(-side // len(tile))) ** 2))
        tifffile.imwrite(path, tiles, shape=(side, side), dtype=tile.dtype, tile=tile.shape)
        return path

    for name, tile in (("source", patch), ("target", 255 - patch)):
        tiled(folder / "data" / name / "a.tif", sides[0], tile)
    tiny = {
        "data.size": 128,
        "data.fit": "crop",
        "model.width": 8,
        "model.multipliers": "1,1",
        "model.groups": 2,
    }
    tiny |= {"model.patch": 4, "train.steps": steps, "train.perceptual": 0, "train.previews": False}
    run = f"--workdir={folder}/run"
    result = {"train_peak_gb": bbdm("train", f"--data={folder}/data", run, *as_flags(tiny))}
    for side in (2_500, *sides):  # The first compiles.
        source, output = tiled(folder / "in.tif", side, patch), folder / f"out{side}"
        start = time.perf_counter()
        peak = bbdm("sample", run, f"--input={source}", f"--output={output}", "--estimate", cap=MEMORY_CAP)
        result |= {f"seconds_{side}": time.perf_counter() - start, f"peak_gb_{side}": peak}
    corner = Scan(f"{output}/in.tif").read(y=slice(56 * 512, 57 * 512), x=slice(56 * 512, 57 * 512))
    return result | {"far_corner_error": float(np.abs(corner[0, ..., 0] - (255.0 - patch)).mean())}


def volume(folder: Path, steps: int) -> dict[str, float]:
    rng, shape = np.random.default_rng(0), (400, 512, 512)

    def blobs(size: tuple[int, ...]) -> np.ndarray:
        smooth = ndimage.gaussian_filter(rng.standard_normal(size, np.float32), 2, mode="wrap")
        return (1000 + 200 * smooth / smooth.std()).astype(np.int16)

    def save(path: Path, values: np.ndarray) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        nibabel.save(nibabel.Nifti1Image(values.transpose(1, 2, 0), np.eye(4)), path)

    for k in range(10):
        save(folder / f"data/source/patient{k}.nii", source := blobs((16, 64, 64)))
        save(
            folder / f"data/target/patient{k}.nii",
            2000 - source + rng.normal(0, 40, source.shape).astype(np.int16),
        )
    run = f"--workdir={folder}/run"
    bbdm(
        "train",
        f"--data={folder}/data",
        run,
        *as_flags({"train.steps": steps, "data.source_scale": "dataset"}),
    )
    save(folder / "in.nii", source := np.tile(blobs((100, 256, 256)), (4, 2, 2)))
    start = time.perf_counter()
    peak = bbdm("sample", run, f"--input={folder}/in.nii", f"--output={folder}/out", cap=3 * MEMORY_CAP)
    result = {"peak_gb": peak, "seconds": time.perf_counter() - start}
    errors = Scan(str(next(folder.glob("out/in.nii*")))).read()[..., 0] - (2000 - source).astype(np.float32)
    regions = Translator.load(folder / "run").regions(shape)
    for axis, name in enumerate(("slices", "rows", "columns")):
        others = tuple(k for k in range(3) if k != axis)
        borders = [at - 1 for at in {region.kept[axis].start for region in regions} - {0}]
        for what, values in (("error", errors), ("jump", np.diff(errors, axis=axis))):
            planes = np.abs(values).mean(others, np.float64)
            planes /= np.median(planes)
            result |= {f"{name}_{what}_least": planes[2:-2].min(), f"{name}_{what}_most": planes[2:-2].max()}
            result |= {f"{name}_{what}_at_borders": planes[borders].mean()} if borders else {}
    return result | {"regions": len(regions)}


def noise(folder: Path, steps: int, side: int, held_out: range, *flags: str) -> dict[str, float]:
    samples, levels = 16, {"weak": 0.03, "strong": 0.12}
    sources = np.stack([field(seed, (side, side)) for seed in range(held_out.stop)])
    clean, level = stain(sources)[..., 0], np.where(sources < 0.5, *levels.values())
    noisy = clean + level * np.random.default_rng(0).standard_normal(clean.shape)
    write_pairs(folder, list(sources), list(noisy.astype(np.float32)), held_out)
    run, output = f"--workdir={folder}/run", f"--output={folder}/out"
    bbdm("train", f"--data={folder}/data", run, f"--config.train.steps={steps}", *flags)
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


def noise_in_crops(folder: Path, steps: int) -> dict[str, float]:
    return noise(folder, steps, 128, range(150, 155), *as_flags({"data.patch": "64x64"}))


def noise_in_few(folder: Path, steps: int) -> dict[str, float]:
    return noise(folder, steps, 32, range(400, 420))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    checks = {"deep": deep, "large": large, "vast": vast, "volume": volume}
    checks |= {"noise": noise_in_crops, "small": noise_in_few}
    parser.add_argument("check", choices=checks)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=150, help="training steps")
    args = parser.parse_args()
    print(json.dumps(checks[args.check](args.folder, args.steps)))
