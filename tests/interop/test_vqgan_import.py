import dataclasses
import zipfile

import loopback
import numpy as np
import pytest
import torch_writer
from original_files import as_torch, random_weights, save_ldm

from bbdm_jax.errors import UserError
from bbdm_jax.interop.vqgan import LDM_URLS, load_vqgan
from bbdm_jax.networks.vqgan import VQGANSpec

F8 = VQGANSpec(
    width=4,
    multipliers=(1, 2, 2, 4),
    blocks=1,
    attention=(8,),
    encoder_channels=5,
    latent_channels=4,
    codes=16,
)


@pytest.fixture(scope="module")
def tensors():
    return as_torch(F8, random_weights(F8))


@pytest.mark.parametrize("file", ["model.ckpt", "vq-f8.zip"])
def test_a_file_brings_its_own_shape(tmp_path, tensors, file):
    spec, params = load_vqgan(str(save_ldm(tensors, tmp_path / file)), dataclasses.replace(F8, width=128))
    assert spec == F8
    np.testing.assert_equal(params, random_weights(F8))


def test_ldm_s_names_download_once(tmp_path, tensors, monkeypatch):
    with loopback.mirrored(monkeypatch, tmp_path / "cache") as mirror:
        mirror.files["/files/latent-diffusion/vq-f8.zip"] = save_ldm(tensors, tmp_path / "a.zip").read_bytes()
        assert load_vqgan("ldm-f8", F8)[0] == load_vqgan(LDM_URLS["ldm-f8"], None)[0] == F8
        assert len(mirror.requests) == 1
        with (
            loopback.closed_port() as url,
            pytest.raises(UserError, match=r"vq-f4\.zip.*vqgan\.checkpoint=FILE"),
        ):
            monkeypatch.setenv("BBDM_MIRROR", url)
            load_vqgan("ldm-f4", None)


def test_another_factor_is_refused(tmp_path, tensors):
    with pytest.raises(UserError, match=r"is an f8 VQGAN; the config wants f4.*multipliers=1,2,2,4"):
        load_vqgan(str(save_ldm(tensors, tmp_path / "a.ckpt")), VQGANSpec())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decoder.up.1.upsample.conv.bias": None}, "lacks decoder.up.1.upsample.conv.bias"),
        ({"encoder.conv_in.weight": None}, "lacks encoder.conv_in.weight"),
        ({"decoder.extra.weight": np.zeros(1, np.float32)}, "unexpected decoder.extra.weight"),
        ({"decoder.conv_out.bias": np.zeros(7, np.float32)}, r"decoder.conv_out.bias has shape \(7,\)"),
        ({"decoder.conv_out.bias": np.full(3, np.nan, np.float32)}, "not finite"),
        ({"quantize.embedding.weight": None}, "KL autoencoder"),
    ],
)
def test_loading_is_strict(tmp_path, tensors, changes, message):
    changed = {name: tensor for name, tensor in (tensors | changes).items() if tensor is not None}
    with pytest.raises(UserError, match=message):
        load_vqgan(str(save_ldm(changed, tmp_path / "a.ckpt")), None)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"model": {"denoise_fn.out.0.bias": np.zeros(1, np.float32)}}, "bbdm convert"),
        (
            {"state_dict": {"first_stage_model.quant_conv.bias": np.zeros(1, np.float32)}},
            "whole latent diffusion",
        ),
        ({"fc.bias": np.zeros(1, np.float32)}, "another network, with tensors such as fc.bias"),
        ((1, 2), "without weights"),
    ],
)
def test_another_kind_of_checkpoint_is_named(tmp_path, saved, message):
    with pytest.raises(UserError, match=message):
        load_vqgan(str(torch_writer.save(saved, tmp_path / "a.pth")), None)


def test_paths_that_hold_no_checkpoint(tmp_path):
    with zipfile.ZipFile(tmp_path / "photos.zip", "w") as archive:
        archive.writestr("a.jpg", "")
    for name, message in [("photos.zip", r"holds a\.jpg"), ("", "not a run"), ("absent", "does not exist")]:
        with pytest.raises(UserError, match=message):
            load_vqgan(str(tmp_path / name), None)
