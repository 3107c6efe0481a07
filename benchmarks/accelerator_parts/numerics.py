"""Outputs and gradients on the device, against plain JAX in float32 on the CPU.

On a CPU, that holds its C kernels and its bfloat16 to the same reference.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from accelerator import Options
from jax.sharding import PartitionSpec as P
from original_files import random_weights

from accelerator_parts import Findings
from bbdm_jax.networks.attention import attend
from bbdm_jax.networks.params import Params, bind
from bbdm_jax.networks.precision import gpus_lack_bfloat16, products_for
from bbdm_jax.networks.residual import ResidualSpec
from bbdm_jax.networks.unet import UNetSpec
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.system import parallel

TOLERANCES = {"float32": 1e-4, "bfloat16": 0.1}
"""Of an array's error, relative to its norm. TF32 rounds to about 5e-4, so it would fail as float32."""
VARIANTS = (("float32", "plain"), ("bfloat16", "plain"), ("bfloat16", "fused"))


class Network(NamedTuple):
    """`apply(weights, x, dtype)`."""

    apply: Callable[[Params, jax.Array, str], jax.Array]
    weights: Params
    x: np.ndarray


def networks(quick: bool) -> dict[str, Callable[[], Network]]:
    """The real widths, with fewer blocks, since the time goes into compiling."""
    rng, side = np.random.default_rng(0), 8 if quick else 64
    small = {"width": 16, "multipliers": (1,), "groups": 2} if quick else {}

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape, np.float32)

    def attention() -> Network:
        """Long enough for every fused kernel. The outputs of a whole network would dilute its error."""
        heads = {f"{name}.kernel": normal(2, 1024, 2, 64) for name in "qkv"}
        return Network(
            lambda w, x, dtype: attend(*(w[name].astype(dtype) for name in heads)), heads, normal(1)
        )

    def default() -> Network:
        shape = {"width": 64, "multipliers": (1, 2, 2), "groups": 8} | small
        spec = ResidualSpec(channels=1, context_channels=3, blocks=1, head_channels=32, patch=2, **shape)

        def apply(weights: Params, x: jax.Array, dtype: str) -> jax.Array:
            network, index = bind(spec, weights), jnp.full(1, 5)
            estimate = network.estimator(x[..., :3], index, None, dtype)
            drawn = network.generator.generate(x[..., :1], index, x[..., 1:6], x[None, ..., 6:], dtype)
            return jnp.stack([estimate, drawn[0]])

        return Network(apply, random_weights(spec), normal(2, side, side, 7))

    def unet() -> Network:
        spec = UNetSpec(blocks=1, **small)
        return Network(
            lambda weights, x, dtype: bind(spec, weights)(x, jnp.full(1, 5), None, dtype),
            random_weights(spec),
            normal(1, side, side, 3),
        )

    def vqgan() -> Network:
        """Without quantizing, which would turn a rounding error into another code."""
        spec = VQGANSpec(blocks=1, **small)

        def apply(weights: Params, x: jax.Array, dtype: str) -> jax.Array:
            network = bind(spec, weights)
            return network.decode(network.encode(x, dtype=dtype), dtype)

        return Network(apply, random_weights(spec), normal(1, side, side, 3))

    return {"attention": attention, "default": default, "f4_unet": unet, "f4_vqgan": vqgan}


def outputs_and_gradients(network: Network, dtype: str, weights: Params, x: jax.Array) -> Any:
    """The kernels' gradients alone: some biases have none but rounding, as those before a normalisation."""
    with products_for(dtype):
        y, pull_back = jax.vjp(lambda w: network.apply(w, x, dtype).astype(jnp.float32), weights)
        (gradients,) = pull_back(np.random.default_rng(1).standard_normal(y.shape, np.float32))
    return y, {name: gradient for name, gradient in gradients.items() if name.endswith("kernel")}


def lowered(network: Network, dtype: str, attention: str, device: Any, plain_jax: bool = False) -> Any:
    """Inside a `shard_map`, as the commands run it, unless it is `plain_jax`."""
    os.environ["BBDM_ATTENTION"] = attention
    function, mesh = functools.partial(outputs_and_gradients, network, dtype), parallel.mesh_of([device])
    if not plain_jax:
        function = jax.shard_map(function, mesh=mesh, in_specs=P(), out_specs=P(), check_vma=False)
    return jax.jit(function, in_shardings=parallel.replicated(mesh)).lower(network.weights, network.x)


def errors(found: Any, wanted: Any, dtype: str) -> dict[str, Any]:
    def error(a: np.ndarray, b: np.ndarray) -> float:
        relative = np.linalg.norm(np.float64(a) - b) / np.linalg.norm(np.float64(b))
        return float(np.nan_to_num(relative, nan=np.inf, posinf=np.inf).clip(max=1e9))

    by_kernel = {name: error(found[1][name], gradient) for name, gradient in wanted[1].items()}
    worst = max(by_kernel, key=by_kernel.get)
    result = {"output": error(found[0], wanted[0]), "gradient": by_kernel[worst], "worst_kernel": worst}
    if max(result["output"], result["gradient"]) > TOLERANCES[dtype]:
        result["error"] = f"Above the tolerance of {TOLERANCES[dtype]}."
    return result


def run(options: Options) -> Findings:
    parallel.cache_compilations()
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    must_fuse = device.platform == "tpu" or "cuda" in device.client.platform_version
    must_fuse = must_fuse and not gpus_lack_bfloat16()
    started: list[tuple[str, str, Future[Any], Future[Any]]] = []
    with ThreadPoolExecutor(4) as pool:  # They compile side by side.

        def result(program: Any, network: Network) -> Future[Any]:
            return pool.submit(lambda: jax.device_get(program.compile()(network.weights, network.x)))

        for name, make in networks(options.quick).items():
            network = make()
            wanted = result(lowered(network, "float32", "plain", cpu, plain_jax=True), network)
            for dtype, attention in VARIANTS:
                key = f"{name}/{dtype}/{attention}"
                try:
                    program = lowered(network, dtype, attention, device)
                except Exception as error:
                    yield key, {"error": repr(error)[:1000]}
                    continue
                if attention == "plain" or any(w in program.as_text() for w in ("$fmha", "tpu_custom_call")):
                    started.append((key, dtype, result(program, network), wanted))
                else:
                    fails = must_fuse and name == "attention"
                    yield key, {"error" if fails else "skipped": "No fused kernel applies."}
        for key, dtype, found, wanted in started:
            if failure := found.exception():
                yield key, {"error": repr(failure)[:1000]}
            else:
                yield key, errors(found.result(), wanted.result(), dtype)
