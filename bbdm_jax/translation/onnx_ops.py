"""NumPy's notation for building an ONNX graph with spox. It needs the `onnx` extra."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import spox
from spox.opset.ai.onnx import v18 as op

OPSET = 18
"""The oldest that the converter writes correctly. Imaging programs ship old runtimes."""


class Tensor:
    """A value in the graph. Numbers and arrays that meet it become constants of its type."""

    __array_ufunc__ = None

    def __init__(self, var: spox.Var) -> None:
        self.var, self.dtype = var, var.unwrap_tensor().dtype

    def apply(self, operator: Callable[..., Any], *others: Any, **attributes: Any) -> "Tensor":
        return Tensor(operator(self.var, *(self.like(other).var for other in others), **attributes))

    def like(self, value: Any) -> "Tensor":
        return value if isinstance(value, Tensor) else constant(value, self.dtype)

    def __add__(self, other: Any) -> "Tensor":
        return self.apply(op.add, other)

    def __mul__(self, other: Any) -> "Tensor":
        return self.apply(op.mul, other)

    def __sub__(self, other: Any) -> "Tensor":
        return self.apply(op.sub, other)

    def __rsub__(self, other: Any) -> "Tensor":
        return self.like(other) - self

    def __truediv__(self, other: Any) -> "Tensor":
        return self.apply(op.div, other)

    def __lt__(self, other: Any) -> "Tensor":
        return self.apply(op.less, other)

    def __gt__(self, other: Any) -> "Tensor":
        return self.apply(op.greater, other)

    def __abs__(self) -> "Tensor":
        return self.apply(op.abs)

    __radd__, __rmul__ = __add__, __mul__

    def astype(self, dtype: Any) -> "Tensor":
        return self.apply(op.cast, to=dtype)

    def at_least(self, other: Any) -> "Tensor":
        return Tensor(op.max([self.var, self.like(other).var]))

    def at_most(self, other: Any) -> "Tensor":
        return Tensor(op.min([self.var, self.like(other).var]))

    def clip(self, low: Any, high: Any) -> "Tensor":
        return self.at_least(low).at_most(high)

    def floor(self) -> "Tensor":
        """Older runtimes have no Floor for float64."""
        nearest = self.apply(op.round)
        return nearest - (nearest > self).astype(self.dtype)

    def ceil(self) -> "Tensor":
        return 0 - (0 - self).floor()

    def where(self, condition: "Tensor", other: Any) -> "Tensor":
        """This where the condition holds, and else the other."""
        return condition.apply(op.where, self, self.like(other))

    def sum(self, *axes: int) -> "Tensor":
        """It keeps the axes."""
        return self.apply(op.reduce_sum, constant(axes))

    def side(self, axis: int) -> "Tensor":
        """The length of an axis, in float64."""
        return self.apply(op.shape).take(axis, 0).astype(np.float64)

    def take(self, indices: Any, axis: int) -> "Tensor":
        indices = indices.astype(np.int64) if isinstance(indices, Tensor) else constant(indices)
        return self.apply(op.gather, indices, axis=axis)

    def reshape(self, *sides: "int | Tensor") -> "Tensor":
        parts = [
            one.reshape(1).astype(np.int64) if isinstance(one, Tensor) else constant([one]) for one in sides
        ]
        return self.apply(op.reshape, concatenate(parts, 0))

    def transpose(self, *axes: int) -> "Tensor":
        return self.apply(op.transpose, perm=axes)

    def flip(self, axis: int) -> "Tensor":
        return self.take(self.side(axis) - 1 - arange(self.side(axis)), axis)


def constant(value: Any, dtype: Any = np.int64) -> Tensor:
    return Tensor(op.constant(value=np.asarray(value, dtype)))


def arange(count: Tensor) -> Tensor:
    return count.like(0).apply(op.range, count, 1)


def concatenate(tensors: Sequence[Tensor], axis: int) -> Tensor:
    return Tensor(op.concat([one.var for one in tensors], axis=axis))


def weighted(x: Tensor, matrices: dict[int, Tensor]) -> Tensor:
    """Multiplies some of the five axes of x, each by its matrix [new length, old length]."""

    def along(x: Tensor, axis: int) -> Tensor:
        before, after = "nzyxc"[:axis], "nzyxc"[axis + 1 :]
        operands = [matrices[axis].astype(x.dtype).var, x.var]
        return Tensor(op.einsum(operands, equation=f"ts,{before}s{after}->{before}t{after}")).reshape(
            *(matrices[axis].side(0) if k == axis else x.side(k) for k in range(5))
        )

    return functools.reduce(along, matrices, x)
