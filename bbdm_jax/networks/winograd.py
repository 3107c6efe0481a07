"""3x3 convolution by Winograd's minimal filtering (Lavin and Gray, 2016), for wide layers on the CPU.

F(t x t, 3 x 3) makes a t x t block of outputs with (t + 2)^2 multiplications for each pair of channels, not
9 t^2: 2.25 times fewer for t = 2, and 4 times fewer for t = 4. Nearly all that is left is one batched
matrix product, which XLA does well. The gradients take the same form.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_POINTS = {2: (0, 1, -1), 4: (0, 1, -1, 0.5, -2)}  # And infinity. These keep the rounding error low.


@functools.cache
def _transforms(tile: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of input patches [P, P], kernels [P, 9] and outputs [P, t^2], with P = (t + 2)^2.

    Toom-Cook multiplies polynomials by evaluating them at points and interpolating. Correlation is the
    transpose of that product.
    """

    def evaluation(terms: int) -> np.ndarray:
        return np.vstack([np.vander(_POINTS[tile], terms, increasing=True), np.eye(terms)[-1]])

    patch, kernel = np.linalg.inv(evaluation(tile + 2)).T, evaluation(3)
    balance = np.abs(patch).max(1, keepdims=True)
    patch, kernel, output = (np.kron(m, m) for m in (patch / balance, kernel * balance, evaluation(tile)))
    return patch.astype(np.float32), kernel.astype(np.float32), output.astype(np.float32)


def _transform(matrix: np.ndarray, x: Array) -> Array:
    return (matrix @ x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])


def _patches(x: Float[Array, "n h w c"], tile: int) -> Float[Array, "P tiles c"]:
    """Each output block's overlapping input patch, transformed."""
    n, h, w, c = x.shape
    padded = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0))).reshape(-1, c)
    pixels = jnp.arange(len(padded)).reshape(n, h + 2, w + 2)
    rows = pixels[0, : tile + 2, : tile + 2].reshape(-1, 1) + pixels[:, :h:tile, :w:tile].reshape(1, -1)
    # The barriers keep this a copy of whole rows. Fused with its neighbours, it indexes value by value.
    padded, rows = jax.lax.optimization_barrier((padded, rows))
    gathered = jax.lax.optimization_barrier(padded.at[rows].get(mode="promise_in_bounds"))
    return _transform(_transforms(tile)[0], gathered)


def _apply(x: Float[Array, "n h w i"], kernels: Float[Array, "P i o"], tile: int) -> Float[Array, "n h w o"]:
    n, h, w, _ = x.shape
    blocks = _transform(_transforms(tile)[2].T, _patches(x, tile) @ kernels)
    return (
        blocks.reshape(tile, tile, n, h // tile, w // tile, -1)
        .transpose(2, 3, 0, 4, 1, 5)
        .reshape(n, h, w, -1)
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def winograd(
    x: Float[Array, "n h w i"], kernel: Float[Array, "3 3 i o"], tile: int
) -> Float[Array, "n h w o"]:
    """The stride-1 convolution padded by one pixel, in float32. `tile`, 2 or 4, must divide h and w."""
    return _apply(x, _transform(_transforms(tile)[1], kernel.reshape(9, *kernel.shape[2:])), tile)


def _forward(x: Array, kernel: Array, tile: int) -> tuple[Array, tuple[Array, Array]]:
    return winograd(x, kernel, tile), (x, kernel)


def _backward(tile: int, saved: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    # Without the barrier XLA reuses the forward pass's transforms, and holds them all in memory until here.
    x, kernel, slope = jax.lax.optimization_barrier((*saved, slope))
    _, of_kernel, of_output = _transforms(tile)
    n, h, w, outputs = slope.shape
    turned = kernel.reshape(9, *kernel.shape[2:]).swapaxes(1, 2)
    x_slope = _apply(slope, _transform(of_kernel[:, ::-1], turned), tile)
    blocks = slope.reshape(n, h // tile, tile, w // tile, tile, outputs).transpose(2, 4, 0, 1, 3, 5)
    blocks = _transform(of_output, blocks.reshape(tile * tile, -1, outputs))
    products = jax.lax.optimization_barrier(_patches(x, tile).swapaxes(1, 2)) @ blocks
    return x_slope, _transform(of_kernel.T, products).reshape(kernel.shape)


winograd.defvjp(_forward, _backward)
