"""What a compiled program's text says about the traffic between devices."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_COLLECTIVE = re.compile(
    r" = (.*?) (all-reduce|all-gather|reduce-scatter|all-to-all|collective-permute)(-start)?\((.*)"
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_CALLED = re.compile(r"(?:calls|body|to_apply)=%?([\w.-]+)")


class Collective(NamedTuple):
    """`size` is the bytes of its result on one device."""

    kind: str
    size: int
    in_loop: bool


def collectives(text: str) -> Iterator[Collective]:
    computations = dict(_COMPUTATION.findall(text))
    looped, waiting = set(), re.findall(r"body=%?([\w.-]+)", text)
    while waiting:
        if (name := waiting.pop()) not in looped:
            looped.add(name)
            waiting += _CALLED.findall(computations.get(name, ""))
    chains = set()
    for name, body in computations.items():
        for line in body.splitlines():
            if not (match := _COLLECTIVE.search(line)):
                continue
            result, kind, start, rest = match.groups()
            if chain := re.search(r'chain_id="(\d+)"', rest):  # TPUs repeat it in each overlapping fusion.
                if chain[1] in chains:
                    continue
                chains.add(chain[1])
            sizes = [_size(*array) for array in _ARRAY.findall(result)]
            lists_operands = start and kind != "all-reduce"
            yield Collective(kind, max(sizes) if lists_operands else sum(sizes), name in looped)


def _size(bits: str, shape: str) -> int:
    return math.prod(int(side) for side in shape.split(",") if side) * int(bits or 8) // 8
