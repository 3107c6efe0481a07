"""Read a DINOv2 in Hugging Face's layout, by its name on the hub or from a folder."""

import hashlib
import json
import math
import os
import re
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from jaxtyping import Float

from bbdm_jax.errors import UserError, log
from bbdm_jax.networks.dino import SIDE, DinoSpec
from bbdm_jax.networks.params import Params, shapes
from bbdm_jax.system import paths

DEFAULT = "facebook/dinov2-small"
_FILES = ("config.json", "model.safetensors")
_CURE = f"Give --dino_weights a name such as {DEFAULT}, or a folder with its {' and '.join(_FILES)}."
_THEIR_NAMES = {
    r"^blocks": "encoder.layer",
    r"^embed": "embeddings.patch_embeddings.projection",
    r"^token": "embeddings.cls_token",
    r"^positions": "embeddings.position_embeddings",
    r"^norm": "layernorm",
    r"(query|key|value)": r"attention.attention.\1",
    r"\.out\.": ".attention.output.dense.",
    r"widen": "mlp.fc1",
    r"narrow": "mlp.fc2",
    r"gain(\d)": r"layer_scale\1.lambda1",
    r"(kernel|scale)$": "weight",
}


class DinoWeights(NamedTuple):
    """`name` is as the user gave it, and `sha256` is that of the file of weights."""

    name: str
    sha256: str
    spec: DinoSpec
    params: Params


def load_dino(name: str = "") -> DinoWeights:
    name = name or DEFAULT
    on_hub = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name) and not paths.exists(name)
    contents = []
    for file in _FILES:
        path = _from_hub(name, file) if on_hub else f"{name}/{file}"
        if not paths.exists(path):
            raise UserError(f"{path} does not exist. {_CURE}")
        with paths.open_binary(path) as stream:
            contents.append(stream.read())
    try:
        spec = _spec(json.loads(contents[0]))
        params = _params(spec, safetensors.numpy.load(contents[1]))
    except (ValueError, KeyError, TypeError, ArithmeticError, safetensors.SafetensorError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise UserError(f"{name} is damaged, or no DINOv2 that can be read ({reason}). {_CURE}") from error
    return DinoWeights(name, hashlib.sha256(contents[1]).hexdigest(), spec, params)


def _from_hub(name: str, file: str) -> str:
    """The hub is asked only for a file that its cache lacks, so a score never changes by itself."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")  # It is read on import.
    import huggingface_hub

    try:
        if isinstance(cached := huggingface_hub.try_to_load_from_cache(name, file), str):
            return cached
        log.info("Downloading %s of %s from Hugging Face.", file, name)
        return huggingface_hub.hf_hub_download(name, file)
    except Exception as error:  # Its HTTP library, which has exceptions of its own, differs by version.
        raise UserError(
            f"{name} is no folder, and could not be downloaded from Hugging Face "
            f"({type(error).__name__}). {_CURE}"
        ) from error


def _spec(config: dict[str, Any]) -> DinoSpec:
    for key, expected in {"model_type": "dinov2", "hidden_act": "gelu", "use_swiglu_ffn": False}.items():
        if config[key] != expected:
            raise ValueError(f"its {key} is {config[key]!r}, not {expected!r}")
    width, heads, patch = (int(config[key]) for key in ("hidden_size", "num_attention_heads", "patch_size"))
    if SIDE % patch or width % heads:
        raise ValueError(f"its patches do not divide {SIDE}, or its heads its width")
    hidden, blocks = int(width * config["mlp_ratio"]), int(config["num_hidden_layers"])
    return DinoSpec(width, hidden, blocks, heads, patch, float(config["layer_norm_eps"]))


def _params(spec: DinoSpec, tensors: dict[str, np.ndarray]) -> Params:
    """Every weight must be there, and every tensor used but the mask token, which only training needs."""
    params = {}
    for name, expected in shapes(spec).items():
        theirs = name
        for pattern, replacement in _THEIR_NAMES.items():
            theirs = re.sub(pattern, replacement, theirs)
        tensor = tensors.pop(theirs).astype(np.float32)
        if name == "embed.kernel":
            tensor = np.moveaxis(tensor, 1, -1).reshape(len(tensor), -1)
        if name.endswith("kernel"):
            tensor = tensor.T
        elif name in ("token", "positions"):
            tensor = np.concatenate([tensor[0, :1], _on_grid(tensor[0, 1:], spec.grid)])
        if tensor.shape != expected.shape or not np.isfinite(tensor).all():
            raise ValueError(f"{theirs} has the wrong shape, or is not finite")
        params[name] = tensor
    if unused := sorted(tensors.keys() - {"embeddings.mask_token"}):
        raise ValueError(f"{unused[0]} has no place in it")
    return params


def _on_grid(positions: Float[np.ndarray, "trained width"], side: int) -> Float[np.ndarray, "patches width"]:
    """Resampled as PyTorch's bicubic does it: Keys's kernel with a = -3/4, and no antialiasing."""
    trained = math.isqrt(len(positions))
    if not trained:
        return positions
    centres = (np.arange(side) + 0.5) * trained / side - 0.5
    taps = np.floor(centres)[:, None].astype(int) + np.arange(-1, 3)
    d = np.abs(taps - centres[:, None])
    kernel = np.where(d <= 1, (1.25 * d - 2.25) * d**2 + 1, -0.75 * (d - 1) * (d - 2) ** 2)
    weights = np.einsum("st,sti->si", kernel, np.eye(trained)[taps.clip(0, trained - 1)])
    square = positions.reshape(trained, trained, -1)
    resampled = np.einsum("yi,xj,ijc->yxc", weights, weights, square, optimize=True)
    return resampled.reshape(side**2, -1).astype(np.float32)
