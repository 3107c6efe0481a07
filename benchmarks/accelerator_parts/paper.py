"""The paper's two commands at full size, for a few steps, with a random VQGAN in LDM's format."""

from pathlib import Path

import numpy as np
from accelerator import Options
from original_files import as_torch, random_weights, save_ldm
from PIL import Image

from accelerator_parts import Findings, command, config_flags, require, training_log
from bbdm_jax import config
from bbdm_jax.config.schema import Settings
from bbdm_jax.methods.codec import vqgan_of

SMALL = {"data.size": 32, "model.width": 32, "model.multipliers": "1,2", "model.blocks": 1}
SMALL |= {"vqgan.width": 32, "vqgan.multipliers": "1,1,2", "vqgan.blocks": 1}
"""The f4 model as a rehearsal has it."""
PAIRS = {"train": 16, "val": 8}


def run(options: Options) -> Findings:
    folder, shape = Path(options.folder), SMALL if options.quick else {}
    settings, rng = Settings.of(config.load("edges2shoes")).changed(shape), np.random.default_rng(0)
    height, width = settings.data.shape
    for split, count in PAIRS.items():
        (folder / "data" / split).mkdir(parents=True)
        for k in range(count):
            coarse = Image.fromarray(rng.integers(256, size=(8, 16, 3), dtype=np.uint8))
            coarse.resize((2 * width, height)).save(folder / "data" / split / f"{k}.png")
    spec = vqgan_of(settings, 3)
    vqgan = save_ldm(as_torch(spec, random_weights(spec)), folder / "vq-f4.ckpt")

    steps, workdir = 20, f"--workdir={folder}/run"
    keys = {"vqgan.checkpoint": vqgan, "train.steps": steps, "train.log_every": 5} | shape
    keys["data.layout"] = "side_by_side"
    took, _ = command(
        "train.py", "--config=configs/edges2shoes.py", f"--data={folder}/data", workdir, *config_flags(keys)
    )
    require(any((folder / "run" / "previews").glob("0*.png")), "The training drew no preview.")
    yield "trained", took | training_log(folder / "run", steps, keys["train.log_every"])

    took, _ = command("sample.py", workdir, "--steps=200", f"--output={folder}/outputs")
    outputs = [np.asarray(Image.open(file)) for file in (folder / "outputs").glob("*.png")]
    require([one.shape for one in outputs] == [(height, width, 3)] * PAIRS["val"], "Outputs are missing.")
    require(len({one.tobytes() for one in outputs}) == len(outputs), "Outputs are alike, as after a NaN.")
    yield "sampled", took
