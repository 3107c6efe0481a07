"""Compiling a program, and reading what it will cost."""

import re
from dataclasses import dataclass

import jax
from etils import epath

from bbdm_jax import files
from bbdm_jax.planning import hlo
from bbdm_jax.planning.programs import Program


@dataclass(frozen=True)
class Cost:
    """Of one call, on each device. None is a figure that this compiler does not give.

    The compiler counts a loop's body once, so FLOPs and time are multiplied by the program's repeats.
    With micro-batches that counts the optimizer too often, and the figures are upper estimates.
    """

    images: int
    fits: bool
    bytes_per_device: int | None
    flops: float | None = None
    collective_bytes: int | None = None
    estimated_seconds: float | None = None
    refusal: str | None = None


def measure(program: Program, capacity: int | None, hlo_file: epath.Path | None = None) -> Cost:
    """`capacity` is a device's memory, if known. The TPU compiler needs none: it refuses what cannot fit."""
    try:
        compiled = program.function.lower(*program.arguments).compile()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return Cost(program.images, False, _bytes_wanted(str(error)), refusal=str(error).split("\n")[0])
    text, memory, counts = compiled.as_text(), compiled.memory_analysis(), compiled.cost_analysis()
    if hlo_file:
        files.write_text(hlo_file, text)
    needed = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    needed += memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
    traffic = sum(c.size * (program.repeats if c.in_loop else 1) for c in hlo.collectives(text))
    # The TPU compiler adds -1 s, its "unknown", for each of these calls, which only rename memory.
    seconds = counts.get("optimal_seconds", 0) + text.count('custom_call_target="ConcatBitcast"')
    return Cost(
        program.images,
        fits=needed <= capacity if capacity else True,
        bytes_per_device=needed,
        flops=counts["flops"] * program.repeats if counts.get("flops", 0) > 0 else None,
        collective_bytes=traffic,
        estimated_seconds=seconds * program.repeats if seconds > 0 else None,
    )


def _bytes_wanted(refusal: str) -> int | None:
    """The first size that the compiler names. It may be the temporaries alone, so it is a lower bound."""
    size = re.search(r"(\d+(?:\.\d+)?)([MGT])\b", refusal)
    return round(float(size[1]) * 1024 ** (2 + "MGT".index(size[2]))) if size else None
