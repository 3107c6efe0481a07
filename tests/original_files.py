"""Checkpoints with random weights, in the formats of LDM and of the original BBDM."""

import zipfile

import numpy as np
import torch_writer

from bbdm_jax.interop.weights import original_names
from bbdm_jax.networks.params import shapes


def random_weights(spec, seed=0):
    """Our weights, scaled so that activations stay near 1."""
    rng, params = np.random.default_rng(seed), {}
    for name, leaf in shapes(spec).items():
        values = rng.standard_normal(leaf.shape, np.float32)
        if name.endswith(("kernel", "projection")):
            params[name] = values / np.float32(np.prod(leaf.shape[:-1]) ** 0.5)
        else:
            params[name] = values if name == "codebook" else values / 10 + name.endswith("scale")
    return params


def as_torch(spec, params):
    """The same weights under the original's names, in PyTorch's layouts."""
    tensors = {}
    for ours, theirs in original_names(spec).items():
        tensor = params[ours]
        if tensor.ndim == 4:
            tensor = tensor.transpose(3, 2, 0, 1)
        elif ours.endswith(("kernel", "projection")):
            window = (
                0 if "time" in ours else 1 if theirs.startswith("denoise_fn") and "attention" in ours else 2
            )
            tensor = tensor.T.reshape(tensor.T.shape + (1,) * window)
        tensors[theirs] = tensor
    return tensors


def save_ldm(tensors, path):
    """A Lightning checkpoint, inside a zip archive if `path` names one."""
    saved = {
        "callbacks": {torch_writer.Name("pytorch_lightning.callbacks", "ModelCheckpoint"): {}},
        "state_dict": tensors | {"loss.discriminator.main.0.bias": np.zeros(3, np.float32)},
    }
    checkpoint = torch_writer.save(saved, path.with_suffix(".ckpt"))
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(checkpoint, "model.ckpt")
        checkpoint.unlink()
    return path
