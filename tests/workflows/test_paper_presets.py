import functools
import json

import jax
import jax.numpy as jnp
import loopback
import numpy as np
import pytest
from command import bbdm
from original_files import as_torch, random_weights, save_ldm
from PIL import Image

from bbdm_jax import config as configs
from bbdm_jax.config.schema import Settings
from bbdm_jax.methods.choice import method_of, validate
from bbdm_jax.methods.codec import CodecWeights, vqgan_of
from bbdm_jax.networks.params import count, shapes
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel

# The bridge's state, then the parameters of the U-Net and the VQGAN, as the original counts them.
F4 = (64, 64, 3), 237_091_331, 55_322_782
EXPECTED = {
    "edges2shoes": F4,
    "edges2handbags": F4,
    "faces2comics": F4,
    "celebamask_f4": F4,
    "celebamask_f8": ((32, 32, 4), 237_093_636, 67_717_295),
    "celebamask_f16": ((16, 16, 8), 258_105_096, 69_593_371),
    "face_to_label": F4,
    "colorization": F4,
    "inpainting": F4,
    "original_pixel": ((64, 64, 3), 237_091_331 + 128 * 3 * 3 * 3, 0),
}


def trace(model, unet, vqgan, images):
    weights = CodecWeights(vqgan, {})
    encoded = model.encode({}, weights, images)
    target = model.predict(unet, {}, jnp.zeros(1, int), encoded.source, encoded, None)
    return target, model.codec.decode_target(weights, target, images.shape[1:])


@pytest.mark.parametrize("preset", EXPECTED)
def test_shapes_and_parameter_counts(preset):
    config = Settings.of(configs.load(preset))
    validate(config)
    spec = vqgan_of(config, 3) if config.vqgan.used else None
    model = method_of(config, 3, 3, spec)
    unet, vqgan = shapes(model.networks), shapes(spec) if spec else {}
    images = jax.ShapeDtypeStruct((1, *config.data.shape, 3), jnp.float32)
    state, output = jax.eval_shape(functools.partial(trace, model), unet, vqgan, images)
    assert (state.shape[1:], count(unet), count(vqgan)) == EXPECTED[preset]
    assert output.shape == images.shape
    assert config.vqgan.checkpoint == (f"ldm-f{spec.factor}" if spec else "")
    assert (
        configs.presets()[preset].read_text().startswith(f'"""python train.py --config=configs/{preset}.py')
    )


@pytest.mark.parametrize(
    ("preset", "ema_start", "ema_interval", "batch", "floor"),
    [
        ("celebamask_f4", 30_000, 16, 8, 5e-7),
        ("celebamask_f8", 30_000, 16, 8, 5e-7),
        ("celebamask_f16", 15_000, 8, 16, 1e-6),
    ],
)
def test_the_paper_s_tables(preset, ema_start, ema_interval, batch, floor):
    config = configs.load(preset)
    assert (config.ema.start, config.ema.decay, config.ema.interval) == (ema_start, 0.995, ema_interval)
    assert (config.train.batch_size, config.optimizer.learning_rate) == (batch, 1e-4)
    plateau = {"factor": 0.5, "patience": 3000, "cooldown": 2000, "threshold": 1e-4, "floor": floor}
    assert (config.optimizer.schedule, config.plateau.to_dict()) == ("plateau", plateau)
    assert (config.bridge.steps, config.sample.steps) == (1000, 200)


def test_edges2shoes_from_an_empty_cache_to_an_image(tmp_path, monkeypatch):
    """benchmarks/full_size.py takes the same path at full width."""
    spec, rng = VQGANSpec(width=4, multipliers=(1, 1, 1), blocks=1, codes=32), np.random.default_rng(0)
    pairs = {
        f"edges2shoes/{name}.jpg": loopback.encode(
            rng.integers(256, size=(16, 32, 3), dtype=np.uint8), "JPEG"
        )
        for name in ("train/1_AB", "train/2_AB", "val/3_AB")
    }
    vqgan = save_ldm(as_torch(spec, random_weights(spec)), tmp_path / "vq-f4.zip")
    small = "data.size=16 model.width=8 model.multipliers=1 model.blocks=1 train.steps=2 train.log_every=1"
    flags = [f"--config.{setting}" for setting in (*small.split(), "train.previews=False")]
    workdir, output = tmp_path / "run", tmp_path / "output"

    parallel.cache_compilations()  # In the session's cache, not in the empty one below.
    with loopback.mirrored(monkeypatch, tmp_path / "cache") as mirror:
        mirror.files["/pix2pix/datasets/edges2shoes.tar.gz"] = loopback.tar_gz(pairs)
        mirror.files["/files/latent-diffusion/vq-f4.zip"] = vqgan.read_bytes()
        bbdm("train", "--config=edges2shoes", f"--workdir={workdir}", *flags)
        bbdm("sample", f"--workdir={workdir}", f"--output={output}", "--steps=2")

    assert sorted(mirror.requests) == sorted((path, 0) for path in mirror.files)
    assert any((tmp_path / "cache/latents").iterdir())
    np.testing.assert_equal(Run.open(workdir).read("vqgan"), random_weights(spec))
    lines = [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]
    assert [line["step"] for line in lines] == [1, 2] and all(0 < line["loss"] < 10 for line in lines)
    image = np.asarray(Image.open(output / "3_AB.png"))
    assert image.shape == (16, 16, 3) and image.std() > 0
