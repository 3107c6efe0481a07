"""Turn a checkpoint of the original PyTorch code into a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from etils import epath

from bbdm_jax.bridge.schedule import Bridge, times
from bbdm_jax.config.schema import Settings
from bbdm_jax.data.domain import Domain
from bbdm_jax.errors import UserError, log
from bbdm_jax.interop.original_config import BRIDGE, RESCALER, UNET, OriginalConfig, restate
from bbdm_jax.interop.torch_file import load_torch
from bbdm_jax.interop.vqgan import import_vqgan
from bbdm_jax.interop.weights import import_weights
from bbdm_jax.methods.choice import validate
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.run.workdir import Run

_SCHEDULE_BUFFERS = {
    "m_t",
    "m_tminus",
    "variance_t",
    "variance_tminus",
    "variance_t_tminus",
    "posterior_variance_t",
}
_STATISTICS = {
    "source_mean": "cond_latent_mean",
    "source_std": "cond_latent_std",
    "target_mean": "ori_latent_mean",
    "target_std": "ori_latent_std",
}
_CURE = "Give the config that this checkpoint was trained with."


def converted(
    checkpoint: epath.PathLike, original: OriginalConfig, workdir: epath.Path
) -> tuple[Run, dict[str, Params], bool]:
    """A run that samples as the original does, the arrays that it holds, and whether they are the EMA's."""
    saved = _read_checkpoint(checkpoint)
    settings = restate(original, saved["step"] if isinstance(saved.get("step"), int) else 0)
    validate(settings)
    what = f"{checkpoint} does not fit {original.path}"

    tensors = {str(name): tensor for name, tensor in saved["model"].items() if name not in _SCHEDULE_BUFFERS}
    frozen = {name[len("vqgan.") :]: tensors.pop(name) for name in list(tensors) if name.startswith("vqgan.")}
    if bool(frozen) != original.latent:
        raise UserError(f"{what}: it is a {'latent' if frozen else 'pixel'} model. {_CURE}")
    arrays, vqgan = {}, None
    if frozen:
        vqgan, arrays["vqgan"] = import_vqgan(frozen, f"The VQGAN in {checkpoint}", "Use another checkpoint.")
        settings = _with_vqgan(settings, vqgan, original)

    source, target = (Domain.eight_bit(channels) for channels in _channels(original, settings, vqgan))
    run = Run(workdir, settings, source, target, vqgan)
    averaged = original.uses_ema and isinstance(saved.get("ema"), Mapping)
    if original.uses_ema and not averaged:
        log.warning("%s has no EMA weights, though its config uses them. Taking the plain ones.", checkpoint)
    if averaged:
        tensors = {str(name): tensor for name, tensor in saved["ema"].items()}
    arrays["initial"] = import_weights(run.method.networks, tensors, what, _CURE)
    _check_schedule(saved["model"], run.method.bridge, what)
    if settings.vqgan.normalize:
        arrays["statistics"] = _statistics(saved, run.method.networks.channels, what)
    return run, arrays, averaged


def _read_checkpoint(path: epath.PathLike) -> Mapping[str, Any]:
    saved = load_torch(path)
    keys = saved.keys() if isinstance(saved, Mapping) else ()
    if "model" in keys and isinstance(saved["model"], Mapping):
        return saved
    if "optimizer" in keys:
        raise UserError(
            f"{path} holds the optimizer's state. Give the file beside it with `model` in its name."
        )
    if "state_dict" in keys:
        raise UserError(
            f"{path} is a Lightning checkpoint, not one of the original BBDM. "
            "If it is a VQGAN, train with it as --config.vqgan.checkpoint=FILE."
        )
    raise UserError(
        f"{path} has no `model` entry. Give a checkpoint of the original, such as last_model.pth."
    )


def _with_vqgan(settings: Settings, vqgan: VQGANSpec, original: OriginalConfig) -> Settings:
    rescales = settings.model.source == "rescaler"
    if rescales and 2 ** original.number(f"{RESCALER}.n_stages", 1) != vqgan.factor:
        raise UserError(
            f"{RESCALER}.n_stages in {original.path} does not lead to the size of the checkpoint's "
            f"f{vqgan.factor} latents. {_CURE}"
        )
    keys = ("width", "multipliers", "blocks", "attention", "latent_channels", "codes")
    return settings.changed({f"vqgan.{key}": getattr(vqgan, key) for key in keys})


def _channels(original: OriginalConfig, settings: Settings, vqgan: VQGANSpec | None) -> tuple[int, int]:
    """The domains of the source and target images."""
    if vqgan:
        return vqgan.channels, vqgan.channels
    target = original.number(f"{UNET}.out_channels")
    source = original.number(f"{UNET}.in_channels") - target if settings.model.source == "concat" else target
    if min(source, target) < 1:
        raise UserError(
            f"The U-Net's channel counts in {original.path} do not fit its condition_key. {_CURE}"
        )
    return source, target


def _check_schedule(model: Mapping[str, Any], bridge: Bridge, what: str) -> None:
    """The original samples with the schedule stored in the checkpoint, whatever its config says."""
    m = times(bridge)
    expected = {"m_t": m, "variance_t": 2 * bridge.variance * m * (1 - m)}
    for (name, values), keys in zip(expected.items(), ("mt_type and num_timesteps", "max_var"), strict=True):
        stored = model.get(name)
        fits = isinstance(stored, np.ndarray) and stored.shape == m.shape
        if not (fits and np.allclose(np.asarray(stored, np.float64), values, rtol=1e-3, atol=1e-6)):
            raise UserError(
                f"{what}: its stored {name} is not the one given by {keys} in {BRIDGE}. {_CURE} "
                "Schedules other than linear and the exponential `sin` are not covered."
            )


def _statistics(saved: Mapping[str, Any], channels: int, what: str) -> Params:
    statistics = {}
    for ours, theirs in _STATISTICS.items():
        if not isinstance(saved.get(theirs), np.ndarray) or saved[theirs].size != channels:
            raise UserError(f"{what}: normalize_latent is set, but {theirs} is missing or misshapen. {_CURE}")
        statistics[ours] = saved[theirs].reshape(channels).astype(np.float32)
    return statistics
