"""`jax.jit`, with options that shorten compilation on a CPU."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

_LEVEL = "xla_backend_optimization_level"
_FOR_CPU: dict[str, Any] = {_LEVEL: 1, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"}


def jit(function: Callable[..., Any], platform: str, **options: Any) -> Any:
    """For a whole program, which no other jitted function calls. `options` are `jax.jit`'s."""
    return jax.jit(function, compiler_options=_cpu_options() if platform == "cpu" else None, **options)


def _cpu_options() -> dict[str, Any]:
    """The options, without those that the user has set or that this version of XLA lacks."""
    taken = {name for name in _FOR_CPU if name in os.environ.get("XLA_FLAGS", "")}
    if jax.config.read("jax_disable_most_optimizations"):
        taken.add(_LEVEL)
    return {name: value for name, value in _FOR_CPU.items() if name not in taken and _is_known(name)}


@functools.cache
def _is_known(name: str) -> bool:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(lambda: 0).lower().compile({name: _FOR_CPU[name]})
        except jax.errors.JaxRuntimeError:
            return False
    return True
