"""Read pytorch-fid's Inception weights, from the download cache or a local file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from etils import epath

from bbdm_jax.errors import UserError
from bbdm_jax.interop.torch_file import load_torch
from bbdm_jax.networks.inception import Weights, kernel_shapes
from bbdm_jax.system.download import fetch

_FILE = "pt_inception-2015-12-05-6726825d.pth"
URL = f"https://github.com/mseitzer/pytorch-fid/releases/download/fid_weights/{_FILE}"

_CURE = f"Get pytorch-fid's {_FILE} and pass it as --inception_weights=FILE."
_NORM_EPSILON = 1e-3


def load_inception(path: str = "") -> Weights:
    """The weights in `path`, or else the published ones, which are downloaded once."""
    if path and not epath.Path(path).exists():
        raise UserError(f"The Inception weights {path} do not exist. {_CURE}")
    file = path or str(fetch(URL, what="the Inception weights", cure=_CURE))
    return from_state_dict(load_torch(file), file)


def from_state_dict(state: Any, origin: str) -> Weights:
    """Check every tensor, and fold each batch normalisation into its convolution."""

    def tensor(key: str, *shape: int) -> np.ndarray:
        value = state.get(key) if isinstance(state, Mapping) else None
        if not isinstance(value, np.ndarray) or value.shape != shape:
            raise UserError(f"{origin} is not the FID Inception: it has no {key} of shape {shape}. {_CURE}")
        return value.astype(np.float32)

    # torchvision's ImageNet weights fit every convolution but give other FIDs. They have 1,000 classes.
    tensor("fc.bias", 1008)
    weights: Weights = {}
    for name, (height, width, inputs, outputs) in kernel_shapes().items():
        kernel = tensor(f"{name}.conv.weight", outputs, inputs, height, width).transpose(2, 3, 1, 0)
        scale, shift, mean, variance = (
            tensor(f"{name}.bn.{part}", outputs) for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + _NORM_EPSILON)
        weights[name] = {"kernel": kernel * gain, "bias": shift - mean * gain}
    return weights
