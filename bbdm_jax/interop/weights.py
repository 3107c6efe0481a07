"""The original's tensor names and layouts, mapped strictly onto our U-Net and VQGAN."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params, shapes
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec

_UNET_ENDS = {
    "time1": "time_embed.0",
    "time2": "time_embed.2",
    "conv_in": "input_blocks.0.0",
    "norm_out": "out.0",
    "conv_out": "out.2",
}
_UNET_BLOCK = {
    "norm1": "in_layers.0",
    "conv1": "in_layers.2",
    "time": "emb_layers.1",
    "norm2": "out_layers.0",
    "conv2": "out_layers.3",
    "skip": "skip_connection",
}
_UNET_ATTENTION = {"norm": "norm", "qkv": "qkv", "out": "proj_out"}
# Applied in order to each of our names.
_VQGAN_RENAMES = (
    (r"^codebook$", "quantize.embedding.weight"),
    (r"\.(kernel|scale)$", ".weight"),
    (r"\.skip\.", ".nin_shortcut."),
    (r"\.attention\.out\.", ".attention.proj_out."),
    (r"\.middle\.0\.attention\.", ".mid.attn_1."),
    (r"\.middle\.0\.", ".mid.block_1."),
    (r"\.middle\.1\.", ".mid.block_2."),
    (r"\.levels\.(\d+)\.(\d+)\.attention\.", r".levels.\1.attn.\2."),
    (r"\.levels\.(\d+)\.(\d+)\.", r".levels.\1.block.\2."),
    (r"^encoder\.levels\.", "encoder.down."),
    (r"^decoder\.levels\.", "decoder.up."),
    (r"^encoder\.downsample\.(\d+)\.", r"encoder.down.\1.downsample.conv."),
    (r"^decoder\.upsample\.(\d+)\.", lambda found: f"decoder.up.{int(found[1]) + 1}.upsample.conv."),
)


def original_names(spec: UNetSpec | VQGANSpec) -> dict[str, str]:
    """The original's name for each of our weights."""
    if isinstance(spec, VQGANSpec):
        return {name: _vqgan_name(name) for name in shapes(spec)}
    places = _unet_places(spec)
    return {name: _unet_name(name, places) for name in shapes(spec)}


def _vqgan_name(name: str) -> str:
    for pattern, replacement in _VQGAN_RENAMES:
        name = re.sub(pattern, replacement, name)
    return name


def _unet_places(spec: UNetSpec) -> dict[str, tuple[str, int]]:
    """Each block's list of layers in the original, and its position there. Its attention comes next."""
    levels = len(spec.multipliers)
    places = {f"down.{i}": (f"input_blocks.{i + 1}", 0) for i in range(levels * (spec.blocks + 1) - 1)}
    places |= {"middle.0": ("middle_block", 0), "middle.1": ("middle_block", 2)}
    for stage, level in enumerate(reversed(range(levels))):
        ours, theirs = stage * (spec.blocks + 2), stage * (spec.blocks + 1)
        for i in range(spec.blocks + 1):
            places[f"up.{ours + i}"] = (f"output_blocks.{theirs + i}", 0)
        # The block that upsamples joins the list of the level's last block.
        position = 2 if 2**level in spec.attention else 1
        places[f"up.{ours + spec.blocks + 1}"] = (f"output_blocks.{theirs + spec.blocks}", position)
    return places


def _unet_name(name: str, places: Mapping[str, tuple[str, int]]) -> str:
    if name == "projection":
        return "cond_stage_model.channel_mapper.weight"
    *path, layer, leaf = name.split(".")
    if not path:
        module = _UNET_ENDS[layer]
    else:
        group, position = places[".".join(path[:2])]
        if path[-1] == "attention":
            module = f"{group}.{position + 1}.{_UNET_ATTENTION[layer]}"
        else:
            module = f"{group}.{position}.{_UNET_BLOCK[layer]}"
    return f"denoise_fn.{module}.{'bias' if leaf == 'bias' else 'weight'}"


def our_layout(name: str, tensor: np.ndarray, rank: int) -> np.ndarray:
    """A view of PyTorch's [out, in, *window] as [*window, in, out]. A 1x1 window may be dropped."""
    if not name.endswith(("kernel", "projection")) or tensor.ndim < 2:
        return tensor
    if rank == 2 and set(tensor.shape[2:]) == {1}:
        tensor = tensor.reshape(tensor.shape[:2])
    return np.moveaxis(tensor, (0, 1), (-1, -2))


def import_weights(spec: UNetSpec | VQGANSpec, tensors: Mapping[str, Any], what: str, cure: str) -> Params:
    """Our float32 weights. `tensors` must hold every one at the right shape, and nothing else."""
    names, expected = original_names(spec), shapes(spec)
    problems = []
    if missing := [name for name in names.values() if not isinstance(tensors.get(name), np.ndarray)]:
        problems.append(f"it lacks {_some(missing)}")
    if extra := sorted(tensors.keys() - names.values()):
        problems.append(f"it has an unexpected {_some(extra)}")
    if problems:
        raise UserError(f"{what}: {', and '.join(problems)}. {cure}")

    params = {}
    for ours, theirs in names.items():
        tensor = our_layout(ours, tensors[theirs], expected[ours].ndim)
        if tensor.shape != expected[ours].shape:
            raise UserError(
                f"{what}: {theirs} has shape {tensors[theirs].shape}, where the network needs "
                f"{_torch_shape(ours, expected[ours].shape)}. {cure}"
            )
        params[ours] = np.ascontiguousarray(tensor, np.float32)
        if not np.isfinite(params[ours]).all():
            raise UserError(f"{what}: {theirs} is not finite. Use a checkpoint from before it diverged.")
    return params


def _torch_shape(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    return (shape[-1], shape[-2], *shape[:-2]) if name.endswith(("kernel", "projection")) else shape


def _some(names: list[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
