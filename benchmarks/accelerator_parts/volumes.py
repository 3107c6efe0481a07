"""The default recipe on volumes, through the commands, with a kill in the middle."""

import json
import time
from pathlib import Path

import nibabel
import numpy as np
from accelerator import Options
from scipy import ndimage

from accelerator_parts import BBDM, Findings, command, config_flags, require, start, training_log

AFFINE = np.diag([1.0, 1.0, 2.0, 1.0])
METRICS = "mae,psnr,ssim,crps,spread,coverage"  # The others need weights that must be downloaded.
SMALL = {"model.width": 8, "model.multipliers": 1, "model.groups": 2, "optimizer.warmup": 5}


def write_volumes(folder: Path, quick: bool) -> Path:
    """Heads of three tissues, whose order of brightness differs between the two contrasts."""
    shape, rng = (16, 16, 6) if quick else (160, 192, 32), np.random.default_rng(0)
    axes = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij", sparse=True)
    head = axes[0] ** 2 + axes[1] ** 2 + (axes[2] / 2) ** 2 < 0.85
    for patient, split in enumerate(["train"] * 10 + ["test"] * 2):
        field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), shape[0] / 12)
        tissue = np.digitize(field, np.quantile(field, [0.3, 0.7]))
        for side, levels in (("source", [400, 800, 1200]), ("target", [1100, 300, 700])):
            values = (np.take(levels, tissue) + 20 * rng.standard_normal(shape)) * head
            (folder / split / side).mkdir(parents=True, exist_ok=True)
            image = nibabel.Nifti1Image(values.astype(np.float32), AFFINE)
            nibabel.save(image, folder / split / side / f"patient{patient:02}.nii.gz")
    return folder


def run(options: Options) -> Findings:
    folder = Path(options.folder)
    data, workdir = write_volumes(folder / "data", options.quick), folder / "run"
    steps = 150 if options.quick else 900
    keys = {"train.steps": steps, "train.checkpoint_every": steps // 3, "train.log_every": 25}
    keys |= {"train.perceptual": 0} | (SMALL if options.quick else {})
    train = (*BBDM, "train", f"--data={data}", f"--workdir={workdir}", *config_flags(keys))

    yield "killed", _kill_after_a_checkpoint(train, workdir / "checkpoints" / str(steps // 3))
    took, printed = command(*train)
    require("resuming from step" in printed, "The second training did not resume the first.")
    require((workdir / "calibration.npz").exists(), "The training did not calibrate.")
    require(any((workdir / "previews").glob("0*.png")), "The training drew no preview.")
    yield "resumed", took | training_log(workdir, steps, keys["train.log_every"])

    sample = (*BBDM, "sample", f"--input={data}/test/source", "--samples=2", "--summary")
    took, _ = command(*sample, f"--workdir={workdir}", f"--output={folder}/outputs")
    outputs, truth = _read(folder / "outputs"), _read(data / "test" / "target")["patient10.nii.gz"]
    low, high, first, second = (
        outputs[f"patient10/{n}.nii.gz"] for n in ["low", "high", "output_0", "output_1"]
    )
    require(first.shape == truth.shape and (low <= high).all(), "The outputs' shape or interval is wrong.")
    require((first != second).any(), "Two samples are the same.")
    yield "sampled", took | {"files": len(outputs)}

    scores = folder / "scores.json"
    flags = f"--workdir={workdir}", f"--metrics={METRICS}", "--samples=2", f"--json={scores}"
    took, _ = command(*BBDM, "evaluate", *flags)
    found = json.loads(scores.read_text())
    baseline = min(one["mae"] for one in found["baselines"].values())
    scored = {name: found[name] for name in METRICS.split(",")} | {"best_baseline_mae": baseline}
    require(found["mae"] < 0.5 * baseline, f"It has not learnt: {scored}")
    yield "evaluated", took | scored

    exported = folder / "model.safetensors"
    took, _ = command(*BBDM, "export", f"--workdir={workdir}", f"--output={exported}")
    command(*sample, f"--workdir={exported}", f"--output={folder}/again")
    again = _read(folder / "again")
    difference = max(np.abs(again[name] - outputs[name]).mean() for name in outputs) / np.ptp(truth)
    require(difference < 1e-3, f"The exported file's outputs differ by {difference:.2g} of the range.")
    yield "exported", took | {"difference": float(difference)}


def _kill_after_a_checkpoint(train: tuple[str, ...], checkpoint: Path) -> dict[str, float]:
    began, trainer = time.monotonic(), start(*train)
    while trainer.poll() is None and not checkpoint.exists():
        time.sleep(0.01)
    require(trainer.poll() is None, f"The training ended with status {trainer.returncode}, before the kill.")
    trainer.kill()
    trainer.wait()
    return {"seconds": round(time.monotonic() - began, 1)}


def _read(folder: Path) -> dict[str, np.ndarray]:
    """Every volume, which must be finite and lie where the sources do."""
    volumes = {}
    for file in folder.rglob("*.nii.gz"):
        image = nibabel.load(file)
        volumes[file.relative_to(folder).as_posix()] = values = image.get_fdata()
        require(np.isfinite(values).all() and np.allclose(image.affine, AFFINE), f"{file} is wrong.")
    return volumes
