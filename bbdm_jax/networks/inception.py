"""The Inception-v3 variant that defines FID, as a pure function of its weights.

The weights map each convolution's name in pytorch-fid to an HWIO `kernel` and a `bias`, with batch
normalisation folded in. The pooling follows the 2015 TensorFlow graph, as pytorch-fid does: averages
leave the padding out, and the last block takes a maximum.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from bbdm_jax.networks.conv import direct

SIDE = 299
FEATURES = 2048

Weights = dict[str, dict[str, ArrayLike]]
_Window = tuple[int, int]
# (name, input, output channels, window, stride, padding) -> rectified output
_Conv = Callable[[str, Array, int, _Window, int, str], Array]

_POINT, _SQUARE = (1, 1), (3, 3)
_ROW, _COLUMN = (1, 7), (7, 1)


def resize(images: Float[ArrayLike, "n h w 3"]) -> Float[Array, "n 299 299 3"]:
    """Bilinear and without antialiasing, which is what published FIDs were computed with."""
    images = jnp.asarray(images)
    return jax.image.resize(images, (len(images), SIDE, SIDE, 3), "bilinear", antialias=False)


def features(weights: Weights, images: Float[ArrayLike, "n 299 299 3"]) -> Float[Array, "n 2048"]:
    """The final average-pooled activations for RGB images in [-1, 1]."""

    def conv(name: str, x: Array, channels: int, window: _Window, stride: int, padding: str) -> Array:
        kernel = jnp.asarray(weights[name]["kernel"])
        return jax.nn.relu(direct(x, kernel, stride, padding) + weights[name]["bias"])

    return _network(conv, jnp.asarray(images))


def kernel_shapes() -> dict[str, tuple[int, int, int, int]]:
    """The name and HWIO shape of every convolution."""
    shapes = {}

    def conv(name: str, x: Array, channels: int, window: _Window, stride: int, padding: str) -> Array:
        shapes[name] = (*window, x.shape[-1], channels)
        return direct(x, jnp.zeros(shapes[name]), stride, padding)

    jax.eval_shape(partial(_network, conv), jax.ShapeDtypeStruct((1, SIDE, SIDE, 3), jnp.float32))
    return shapes


def _network(conv: _Conv, x: Array) -> Array:
    x = conv("Conv2d_1a_3x3", x, 32, _SQUARE, 2, "VALID")
    x = conv("Conv2d_2a_3x3", x, 32, _SQUARE, 1, "VALID")
    x = _halve(conv("Conv2d_2b_3x3", x, 64, _SQUARE, 1, "SAME"))
    x = conv("Conv2d_3b_1x1", x, 80, _POINT, 1, "VALID")
    x = _halve(conv("Conv2d_4a_3x3", x, 192, _SQUARE, 1, "VALID"))

    def branch(name: str, x: Array, *layers: tuple[int, _Window], halve: bool = False) -> Array:
        """Convolutions in a row, numbered from 1 if there are several. The last may halve the grid."""
        for i, (channels, window) in enumerate(layers, 1):
            stride, padding = (2, "VALID") if halve and i == len(layers) else (1, "SAME")
            x = conv(f"{name}_{i}" if len(layers) > 1 else name, x, channels, window, stride, padding)
        return x

    def fork(name: str, x: Array) -> Array:
        return _join(branch(f"{name}a", x, (384, (1, 3))), branch(f"{name}b", x, (384, (3, 1))))

    double = ((64, _POINT), (96, _SQUARE), (96, _SQUARE))
    for block, pooled in (("Mixed_5b", 32), ("Mixed_5c", 64), ("Mixed_5d", 64)):
        x = _join(
            branch(f"{block}.branch1x1", x, (64, _POINT)),
            branch(f"{block}.branch5x5", x, (48, _POINT), (64, (5, 5))),
            branch(f"{block}.branch3x3dbl", x, *double),
            branch(f"{block}.branch_pool", _local_mean(x), (pooled, _POINT)),
        )
    x = _join(
        branch("Mixed_6a.branch3x3", x, (384, _SQUARE), halve=True),
        branch("Mixed_6a.branch3x3dbl", x, *double, halve=True),
        _halve(x),
    )
    for block, c in (("Mixed_6b", 128), ("Mixed_6c", 160), ("Mixed_6d", 160), ("Mixed_6e", 192)):
        long = ((c, _POINT), (c, _COLUMN), (c, _ROW), (c, _COLUMN), (192, _ROW))
        x = _join(
            branch(f"{block}.branch1x1", x, (192, _POINT)),
            branch(f"{block}.branch7x7", x, (c, _POINT), (c, _ROW), (192, _COLUMN)),
            branch(f"{block}.branch7x7dbl", x, *long),
            branch(f"{block}.branch_pool", _local_mean(x), (192, _POINT)),
        )
    x = _join(
        branch("Mixed_7a.branch3x3", x, (192, _POINT), (320, _SQUARE), halve=True),
        branch("Mixed_7a.branch7x7x3", x, *((192, w) for w in (_POINT, _ROW, _COLUMN, _SQUARE)), halve=True),
        _halve(x),
    )
    for block, pool in (("Mixed_7b", _local_mean), ("Mixed_7c", _local_max)):
        shallow = branch(f"{block}.branch3x3_1", x, (384, _POINT))
        deep = branch(f"{block}.branch3x3dbl", x, (448, _POINT), (384, _SQUARE))
        x = _join(
            branch(f"{block}.branch1x1", x, (320, _POINT)),
            fork(f"{block}.branch3x3_2", shallow),
            fork(f"{block}.branch3x3dbl_3", deep),
            branch(f"{block}.branch_pool", pool(x), (192, _POINT)),
        )
    return x.mean((1, 2))


def _join(*branches: Array) -> Array:
    return jnp.concatenate(branches, -1)


def _halve(x: Array) -> Array:
    return nnx.max_pool(x, _SQUARE, (2, 2))


def _local_mean(x: Array) -> Array:
    return nnx.avg_pool(x, _SQUARE, padding="SAME", count_include_pad=False)


def _local_max(x: Array) -> Array:
    return nnx.max_pool(x, _SQUARE, padding="SAME")
