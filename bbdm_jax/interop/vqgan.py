"""Load a trained VQGAN: LDM's, from a file or by download, or the one inside a run."""

import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from etils import epath

from bbdm_jax.errors import UserError
from bbdm_jax.interop.torch_file import load_torch, read_torch
from bbdm_jax.interop.weights import import_weights
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.run.workdir import Run
from bbdm_jax.system.download import fetch
from bbdm_jax.system.locations import locate

LDM_URLS = {
    "ldm-f4": "https://ommer-lab.com/files/latent-diffusion/vq-f4.zip",
    "ldm-f8": "https://ommer-lab.com/files/latent-diffusion/vq-f8.zip",
    "ldm-f16": "https://heibox.uni-heidelberg.de/f/0e42b04e2e904890a9b6/?dl=1",
}
_CURE = f"Set vqgan.checkpoint to LDM's .ckpt or .zip, a run of yours, or one of {', '.join(LDM_URLS)}."
_TRAINING_ONLY = ("loss.", "model_ema.")
# The first tensor name that a file matches says what it is.
_LOOKALIKES = (
    ("denoise_fn.", "a checkpoint of the original BBDM, which `bbdm convert` turns into a run"),
    ("first_stage_model.", "a whole latent diffusion model"),
    ("encoder.down_blocks.", "an autoencoder in the diffusers format"),
    ("quantize.embed.", "a Gumbel VQGAN"),
    ("quant_conv.", "a KL autoencoder, which has no codebook"),
)


def load_vqgan(checkpoint: str, expected: VQGANSpec | None) -> tuple[VQGANSpec, Params]:
    """The VQGAN that `vqgan.checkpoint` names. Its shape is its own; only its factor must be as expected."""
    url = LDM_URLS.get(checkpoint, checkpoint)
    if url.startswith(("http://", "https://")):
        cure = "Download it yourself and pass the file as --config.vqgan.checkpoint=FILE."
        file = fetch(url, what="the VQGAN" if url == checkpoint else f"the VQGAN {checkpoint}", cure=cure)
        try:
            spec, params = _from_file(epath.Path(file))
        except UserError as error:
            raise UserError(f"{error} That file came from {url}; delete it to download it again.") from None
    elif (path := epath.Path(locate(checkpoint))).is_dir():
        spec, params = _from_run(path)
    elif path.exists():
        spec, params = _from_file(path)
    else:
        raise UserError(f"The VQGAN {checkpoint} does not exist. {_CURE}")

    if expected is not None and spec.factor != expected.factor:
        raise UserError(
            f"{checkpoint} is an f{spec.factor} VQGAN; the config wants f{expected.factor}. "
            f"Give an f{expected.factor} checkpoint, or use this one with --config.vqgan.patch={spec.patch} "
            f"--config.vqgan.multipliers={','.join(map(str, spec.multipliers))}."
        )
    return spec, params


def _from_run(path: epath.Path) -> tuple[VQGANSpec, Params]:
    if not Run.exists(path):
        raise UserError(f"{path} is a folder, but not a run. {_CURE}")
    run = Run.open(path)
    if run.vqgan is None:
        raise UserError(f"{path} is a pixel-space run, which has no VQGAN. {_CURE}")
    return run.vqgan, run.read("vqgan")


def _from_file(path: epath.Path) -> tuple[VQGANSpec, Params]:
    saved = _load_checkpoint(path)
    for key in ("state_dict", "model"):
        if isinstance(saved, Mapping) and isinstance(saved.get(key), Mapping):
            saved = saved[key]
    tensors = saved if isinstance(saved, Mapping) else {}
    return import_vqgan({str(name): tensor for name, tensor in tensors.items()}, str(path), _CURE)


def _load_checkpoint(path: epath.Path) -> Any:
    """LDM ships its checkpoints inside zip archives, and a checkpoint may itself be one."""
    try:
        with path.open("rb") as file:
            if zipfile.is_zipfile(file):
                with zipfile.ZipFile(file) as archive:
                    if not any(name.endswith("/data.pkl") for name in archive.namelist()):
                        return _load_member(archive, path)
    except (OSError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise UserError(f"Cannot read {path} ({error}). Download or copy it again.") from None
    return load_torch(path)


def _load_member(archive: zipfile.ZipFile, path: epath.Path) -> Any:
    members = [name for name in archive.namelist() if re.search(r"(^|/)[^./][^/]*\.(ckpt|pth|pt)$", name)]
    if len(members) != 1:
        held = ", ".join((members or archive.namelist())[:3]) or "nothing"
        raise UserError(f"{path} should hold one checkpoint, but holds {held}. {_CURE}")
    with archive.open(members[0]) as member, tempfile.TemporaryFile() as unpacked:
        shutil.copyfileobj(member, unpacked)  # Reading seeks, which a compressed member does very slowly.
        unpacked.seek(0)
        return read_torch(unpacked, f"{members[0]} in {path}")


def import_vqgan(tensors: Mapping[str, Any], name: str, cure: str) -> tuple[VQGANSpec, Params]:
    """A VQGAN from tensors named as LDM names them. Their shapes give the architecture."""
    tensors = {
        key: tensor
        for key, tensor in tensors.items()
        if isinstance(tensor, np.ndarray) and not key.startswith(_TRAINING_ONLY)
    }
    if not {"quantize.embedding.weight", "encoder.down.0.block.0.conv1.weight"} <= tensors.keys():
        raise UserError(f"{name} is not a VQGAN in LDM's format: it looks like {_identify(tensors)}. {cure}")
    what = f"{name} is not a whole VQGAN in LDM's format"
    try:
        spec = _infer_spec(tensors)
    except KeyError as error:
        raise UserError(f"{what}: it lacks {error.args[0]}. {cure}") from None
    except (ValueError, IndexError, ZeroDivisionError):
        raise UserError(f"{what}: its tensors have the wrong shapes. {cure}") from None
    return spec, import_weights(spec, tensors, what, cure)


def _identify(tensors: Mapping[str, np.ndarray]) -> str:
    for prefix, description in _LOOKALIKES:
        if any(name.startswith(prefix) for name in tensors):
            return description
    return f"another network, with tensors such as {min(tensors)}" if tensors else "a file without weights"


def _infer_spec(tensors: Mapping[str, np.ndarray]) -> VQGANSpec:
    def count(pattern: str) -> int:
        return sum(re.fullmatch(pattern, name) is not None for name in tensors)

    width, channels = tensors["encoder.conv_in.weight"].shape[:2]
    codes, latent_channels = tensors["quantize.embedding.weight"].shape
    levels = range(count(r"encoder\.down\.\d+\.block\.0\.conv1\.weight"))
    return VQGANSpec(
        channels=channels,
        width=width,
        multipliers=tuple(len(tensors[f"encoder.down.{i}.block.0.conv1.bias"]) // width for i in levels),
        blocks=count(r"encoder\.down\.0\.block\.\d+\.conv1\.weight"),
        attention=tuple(2**i for i in levels if f"encoder.down.{i}.attn.0.q.weight" in tensors),
        encoder_channels=len(tensors["encoder.conv_out.bias"]),
        latent_channels=latent_channels,
        codes=codes,
    )
