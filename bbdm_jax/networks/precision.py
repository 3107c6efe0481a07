"""Making float32 mean float32. Left alone, a TPU multiplies it in bfloat16 and a GPU in TF32."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array

from bbdm_jax.networks.params import Params

FLOAT32_KERNELS = ("conv_in.kernel", "conv_fine.kernel", "conv_out.kernel", "quant_conv.kernel")
"""The name suffixes of the kernels that the networks apply with `in_float32`."""


def gpus_lack_bfloat16() -> bool:
    """Whether any GPU of the job is older than NVIDIA's Ampere, compute capability 8.0: a T4 or V100, say."""
    majors = (device.compute_capability.split(".")[0] for device in jax.devices() if device.platform == "gpu")
    return any(major.isdigit() and int(major) < 8 for major in majors)  # AMD's are names, such as gfx90a.


@contextlib.contextmanager
def products_for(dtype: str) -> Iterator[None]:
    """Trace a float32 program with full-precision matrix products, in its gradients too."""
    with jax.default_matmul_precision("highest") if dtype == "float32" else contextlib.nullcontext():
        yield


def as_multiplied(weights: Params, dtype: str) -> Params:
    """Cast the hidden layers' kernels to the compute type once, rather than in every call."""
    return {
        name: weight.astype(dtype, copy=False)
        if name.endswith("kernel") and not name.endswith(FLOAT32_KERNELS)
        else weight
        for name, weight in weights.items()
    }


def in_float32(layer: Callable[[Array], Array], x: Array) -> Array:
    """For the layers that touch images and latents: bfloat16 has 8 bits, and a scan may have 16."""
    with products_for("float32"):
        return layer(x.astype(jnp.float32))
