import argparse
import dataclasses

import jax
import numpy as np
import pytest
import torch_writer
import yaml
from command import bbdm
from original_files import as_torch, random_weights
from PIL import Image

from bbdm_jax.errors import UserError
from bbdm_jax.interop.original_config import BRIDGE, RESCALER, UNET
from bbdm_jax.networks.params import bind
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.run.workdir import Run
from bbdm_jax.workflows.convert import convert

PIXEL_UNET = UNetSpec(context_channels=3, width=8, multipliers=(1,), blocks=1, head_channels=4)
PIXEL = {
    "training.n_steps": 200_000,
    "training.accumulate_grad_batches": 4,
    "testing.clip_denoised": True,
    "data.dataset_type": "custom_aligned",
    "data.dataset_config.image_size": 8,
    "data.train.batch_size": 8,
    "model.model_type": "BBDM",
    "model.EMA.use_ema": True,
    "model.EMA.update_ema_interval": 8,
    "model.EMA.start_ema_step": 30_000,
    "model.BB.optimizer.lr": 3e-4,
    "model.BB.lr_scheduler.cooldown": 3000,
    f"{BRIDGE}.mt_type": "linear",
    f"{BRIDGE}.objective": "noise",
    f"{BRIDGE}.num_timesteps": 50,
    f"{BRIDGE}.sample_step": 4,
    f"{UNET}.in_channels": 6,
    f"{UNET}.out_channels": 3,
    f"{UNET}.model_channels": 8,
    f"{UNET}.num_res_blocks": 1,
    f"{UNET}.channel_mult": (1,),
    f"{UNET}.attention_resolutions": (32, 16, 8),
    f"{UNET}.num_head_channels": 4,
    f"{UNET}.use_scale_shift_norm": True,
    f"{UNET}.resblock_updown": True,
    f"{UNET}.condition_key": "SpatialRescaler",
}
# Every option of a latent model at once. The encoder's output is wider than the codes.
VQGAN = VQGANSpec(width=4, multipliers=(1, 1), blocks=1, encoder_channels=4, latent_channels=2, codes=32)
LATENT_UNET = dataclasses.replace(PIXEL_UNET, channels=4, context_projection=2)
LATENT = PIXEL | {
    "testing.clip_denoised": False,
    "model.model_type": "LBBDM",
    "model.latent_before_quant_conv": True,
    "model.normalize_latent": True,
    f"{RESCALER}.n_stages": 1,
    f"{RESCALER}.out_channels": 2,
    f"{UNET}.out_channels": 4,
}
STATISTICS = {"cond_latent_mean": 0.5, "cond_latent_std": 2.0, "ori_latent_mean": -1.0, "ori_latent_std": 3.0}


def checkpoint(latent=False):
    unet, m = LATENT_UNET if latent else PIXEL_UNET, np.linspace(0.001, 0.999, 50, dtype=np.float32)
    model = as_torch(unet, random_weights(unet, seed=1)) | {"m_t": m, "variance_t": 2 * (m - m**2)}
    saved = {"step": 10_000, "model": model, "ema": as_torch(unet, random_weights(unet, seed=2))}
    if latent:
        model |= {f"vqgan.{name}": tensor for name, tensor in as_torch(VQGAN, random_weights(VQGAN)).items()}
        saved |= {name: np.full((1, 4, 1, 1), value, np.float32) for name, value in STATISTICS.items()}
    return saved


def nest(values, kind=dict):
    groups = {}
    for key, value in values.items():
        first, _, rest = key.partition(".")
        groups[first] = groups.get(first, {}) | {rest: value} if rest else value
    return kind(
        **{key: nest(value, kind) if isinstance(value, dict) else value for key, value in groups.items()}
    )


def converted(folder, saved, config):
    (folder / "config.yaml").write_text(config if isinstance(config, str) else yaml.dump(nest(config)))
    convert(torch_writer.save(saved, folder / "model.pth"), folder / "config.yaml", folder / "run")
    return Run.open(folder / "run")


@pytest.mark.parametrize(("use_ema", "seed"), [(True, 2), (False, 1)])
def test_the_run_holds_the_weights_that_the_original_samples_with(tmp_path, use_ema, seed):
    run = converted(tmp_path, checkpoint(), PIXEL | {"model.EMA.use_ema": use_ema})
    np.testing.assert_equal(run.read("initial"), random_weights(PIXEL_UNET, seed))
    assert (run.method.networks, run.method.clips, run.method.bridge.objective) == (
        PIXEL_UNET,
        True,
        "noise",
    )
    with pytest.raises(UserError, match="already holds a run"):
        converted(tmp_path, checkpoint(), PIXEL)


def test_micro_batches_become_updates(tmp_path):
    config = converted(tmp_path, checkpoint(), PIXEL).settings
    assert (config.train.steps, config.train.batch_size, config.train.accumulate) == (50_000, 32, 4)
    assert (config.ema.start, config.ema.interval, config.plateau.cooldown) == (5000, 8, 3000)
    assert config.optimizer.learning_rate == 3e-4


def test_the_config_that_the_original_saves_is_read_as_plain_data(tmp_path):
    text = yaml.dump(nest(PIXEL, argparse.Namespace))
    assert "!!python/object:argparse.Namespace" in text and "!!python/tuple" in text
    text += f"device: !!python/object/apply:os.mkdir ['{tmp_path}/marker']\n"
    assert converted(tmp_path, checkpoint(), text).method.networks == PIXEL_UNET
    assert not (tmp_path / "marker").exists()


def test_a_head_count_and_every_step(tmp_path):
    changes = {f"{UNET}.num_head_channels": -1, f"{UNET}.num_heads": 4, f"{BRIDGE}.skip_sample": False}
    config = converted(tmp_path, checkpoint(), PIXEL | changes).settings
    assert (config.model.head_channels, config.sample.steps) == (2, 50)


def test_rescaler_statistics_and_latents_before_quant_conv(tmp_path):
    saved = checkpoint(latent=True)
    run = converted(tmp_path, saved, LATENT)
    assert (run.vqgan, run.method.networks, run.method.clips) == (VQGAN, LATENT_UNET, False)
    images = jax.random.uniform(jax.random.key(0), (1, 8, 8, 3), minval=-1)
    halved = images.reshape(1, 4, 2, 4, 2, 3).mean((2, 4))
    context = halved @ saved["ema"]["cond_stage_model.channel_mapper.weight"][:, :, 0, 0].T

    @jax.jit
    def both_ways(weights, params):
        model, index = run.method, jax.numpy.array([7])
        encoded = model.encode({}, weights, images)
        ours = (
            encoded.source,
            model.network_output(model.network(params, encoded), encoded.source, index, encoded.source),
            model.codec.decode_target(weights, encoded.source, (8, 8, 3)),
        )
        vqgan = bind(VQGAN, weights.vqgan)
        unet = bind(dataclasses.replace(LATENT_UNET, context_channels=2, context_projection=0), params)
        source = (vqgan.encoder(images, "float32") - 0.5) / 2
        codes = vqgan.nearest(vqgan.quant_conv(source * 3 - 1))
        return ours, (source, unet(source, index, context), vqgan.decode(vqgan.codebook[...][codes]))

    for ours, by_hand in zip(*both_ways(run.codec_weights(), run.read("initial")), strict=True):
        np.testing.assert_allclose(ours, by_hand, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({f"{UNET}.use_spatial_transformer": True}, "use_spatial_transformer: True.*cross-attention"),
        ({f"{UNET}.dims": 3}, "dims: 3.*3-D"),
        ({f"{UNET}.resblock_updown": False}, "resblock_updown"),
        ({f"{UNET}.condition_key": "first_stage"}, "first_stage"),
        ({f"{RESCALER}.method": "bicubic"}, "not bilinear"),
        ({f"{RESCALER}.n_stages": 3}, "n_stages"),
        ({"data.dataset_type": "custom_colorization_LAB"}, "LAB"),
        ({"data.dataset_config.to_normal": False}, "to_normal"),
        ({f"{BRIDGE}.mt_type": "sin"}, "stored m_t"),
        ({f"{BRIDGE}.max_var": 2.0}, "max_var"),
        ({f"{UNET}.model_channels": 16}, "has shape"),
        ({f"{UNET}.channel_mult": (1, 2)}, "lacks"),
        ({f"{UNET}.channel_mult": "wide"}, "list of whole numbers"),
        ({f"{UNET}.condition_key": "nocond"}, "unexpected cond_stage_model"),
        ({"model.model_type": "BBDM"}, "it is a latent model"),
    ],
)
def test_what_is_not_covered_or_does_not_fit_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(UserError, match=message):
        converted(tmp_path, checkpoint(latent=True), LATENT | changes)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["initial.npz", "vqgan.npz", "checkpoints/5/model.pt"])
def test_a_folder_with_files_that_a_run_would_own_is_refused(tmp_path, name):
    (file := tmp_path / "run" / name).parent.mkdir(parents=True)
    file.write_bytes(b"mine")
    with pytest.raises(UserError, match=r"is not a run.*another --workdir"):
        converted(tmp_path, checkpoint(), PIXEL)
    assert file.read_bytes() == b"mine" and not Run.exists(tmp_path / "run")


def test_wrong_files_are_refused(tmp_path):
    no_statistics = {key: value for key, value in checkpoint(latent=True).items() if key not in STATISTICS}
    for saved, config, message in [
        ({"optimizer": {}, "scheduler": {}}, PIXEL, "optimizer's state"),
        ({"state_dict": {}}, PIXEL, "Lightning"),
        (no_statistics, LATENT, "cond_latent_mean"),
        (checkpoint(), "a: [", "not YAML"),
        (checkpoint(), "", "has no model.model_type"),
    ]:
        with pytest.raises(UserError, match=message):
            converted(tmp_path, saved, config)


def test_a_converted_run_samples_and_is_fine_tuned_from_its_weights(tmp_path):
    saved = torch_writer.save(checkpoint(latent=True), tmp_path / "model.pth")
    (tmp_path / "config.yaml").write_text(yaml.dump(nest(LATENT | {"training.accumulate_grad_batches": 1})))
    for split in ("train", "val"):
        (tmp_path / "pairs" / split).mkdir(parents=True)
        pixels = np.random.default_rng(0).integers(256, size=(8, 16, 3), dtype=np.uint8)
        Image.fromarray(pixels).save(tmp_path / "pairs" / split / "a.png")
    workdir, data = f"--workdir={tmp_path}/run", f"--data={tmp_path}/pairs"

    bbdm("convert", f"--checkpoint={saved}", f"--original_config={tmp_path}/config.yaml", workdir)
    bbdm("sample", workdir, data, f"--output={tmp_path}/output")
    assert np.asarray(Image.open(tmp_path / "output/a.png")).shape == (8, 8, 3)
    bbdm("train", workdir, data, "--config.train.steps=2", "--config.train.previews=False")

    run = Run.open(tmp_path / "run")
    step, tuned = run.trained_weights()
    moved = {
        name: np.abs(tuned[name] - start).max() for name, start in random_weights(LATENT_UNET, 2).items()
    }
    assert step == 2 and moved["projection"] > 0 and max(moved.values()) < 1e-3  # Two Adam steps of 3e-4.
    np.testing.assert_equal(run.read("vqgan"), random_weights(VQGAN))
    assert run.read("statistics")["target_std"].tolist() == [3.0] * 4
