"""A DINOv2 of random weights, in Hugging Face's layout."""

import json
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

CONFIG = {
    "model_type": "dinov2",
    "hidden_act": "gelu",
    "use_swiglu_ffn": False,
    "hidden_size": 12,
    "mlp_ratio": 2,
    "num_hidden_layers": 2,
    "num_attention_heads": 3,
    "patch_size": 28,
    "image_size": 308,
    "layer_norm_eps": 1e-6,
}


def write_tiny_dino(folder, config=CONFIG, change=lambda tensors: None):
    layers = {f"attention.attention.{part}": (12, 12) for part in ("query", "key", "value")}
    layers |= {"attention.output.dense": (12, 12), "mlp.fc1": (24, 12), "mlp.fc2": (12, 24)}
    layers = {
        f"encoder.layer.{i}.{n}": s
        for i in (0, 1)
        for n, s in (layers | {"norm1": (12,), "norm2": (12,)}).items()
    }
    layers |= {"layernorm": (12,), "embeddings.patch_embeddings.projection": (12, 3, 28, 28)}
    shapes = {f"{n}.weight": s for n, s in layers.items()} | {f"{n}.bias": s[:1] for n, s in layers.items()}
    shapes |= {f"encoder.layer.{i}.layer_scale{k}.lambda1": (12,) for i in (0, 1) for k in (1, 2)}
    shapes |= {"embeddings.cls_token": (1, 1, 12), "embeddings.position_embeddings": (1, 122, 12)}
    shapes |= {"embeddings.mask_token": (1, 12)}
    rng = np.random.default_rng(0)
    tensors = {
        name: rng.standard_normal(shape, np.float32)
        / np.float32(np.prod(shape[1:]) ** 0.5 if "weight" in name else 1)
        for name, shape in sorted(shapes.items())
    }
    change(tensors)
    Path(folder).mkdir()
    Path(folder, "config.json").write_text(json.dumps(config))
    save_file(tensors, f"{folder}/model.safetensors")
    return folder
