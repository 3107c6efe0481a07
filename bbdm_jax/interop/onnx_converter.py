"""A JAX function of one array as an ONNX model, through jax2onnx."""

import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import onnx
from jax.extend.core import Literal
from jax.interpreters import batching

from bbdm_jax.networks.conv import native_only

_IN_OLDER_TERMS: dict[str, Callable[..., Any]] = {
    "stack": lambda *arrays, axis: jax.lax.concatenate(
        [jax.lax.expand_dims(x, [axis]) for x in arrays], axis
    ),
    "tile": lambda array, reps: jnp.tile(array, reps),
}
"""The primitives that JAX has gained since that release of jax2onnx."""


def converted(function: Callable[[Any], Any], shape: tuple[int, ...], opset: int) -> Any:
    """An `onnx.ModelProto` for float32 inputs of this shape.

    Later releases of jax2onnx exclude the Orbax that we need. This one reads nested calls through JAX's
    private names, which have changed, so it is given a function that makes none.
    """
    vars(batching).setdefault("not_mapped", None)  # It imports this name, which JAX has dropped.
    from jax2onnx import to_onnx

    for name in ("jax2onnx", "onnx_ir"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with native_only():
        traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, jnp.float32))
    model = to_onnx(lambda x: _inlined(traced, x)[0], [shape], opset=opset)
    del model.graph.value_info[:]  # It leaves some types out, and so may it the output's.
    (output,), (result,) = model.graph.output, traced.out_avals
    output.CopyFrom(onnx.helper.make_tensor_value_info(output.name, onnx.TensorProto.FLOAT, result.shape))
    return model


def _inlined(traced: Any, *arguments: Any) -> list[Any]:
    """Evaluates a jaxpr, with the body of each `jit`, `checkpoint` and custom derivative in its place."""
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(traced, "consts", ()), *arguments], strict=True)
    )

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands, primitive, params = map(read, equation.invars), equation.primitive, equation.params
        if (body := params.get("jaxpr", params.get("call_jaxpr"))) is not None:
            results = _inlined(body, *operands)
        else:
            results = _IN_OLDER_TERMS.get(primitive.name, primitive.bind)(*operands, **params)
        values.update(
            zip(equation.outvars, results if primitive.multiple_results else [results], strict=True)
        )
    return list(map(read, jaxpr.outvars))
