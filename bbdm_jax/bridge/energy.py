"""The energy score (Gneiting and Raftery, 2007): a loss that is lowest for samples of the true distribution.

For samples a and b and the truth y it is (d(a, y) + d(b, y) - d(a, b)) / 2. The last term rewards diversity.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Images = Float[Array, "n h w c"]
BANDS = 3
PATCH = 4


def energy_score(
    samples: Float[Array, "2 n h w c"], truth: Images, diversity: ArrayLike = 1.0
) -> Float[Array, " n"]:
    """`diversity` weighs the last term. At 0 this is a plain distance, minimised by one typical image."""
    a, b = samples
    to_a, to_b, apart = size(jnp.concatenate([a - truth, b - truth, a - b])).reshape(3, -1)
    return (to_a + to_b - diversity * apart) / 2


def size(difference: Images) -> Float[Array, " n"]:
    """d: the mean absolute value, plus the mean norm of the patches at each level of a Laplacian pyramid.

    The first term fits each pixel's marginal distribution. The patch terms fit local texture.
    """
    total = jnp.abs(difference).mean((1, 2, 3))
    for _ in range(BANDS):
        blurred = _blur(difference)
        total += _patch_length(difference - blurred)
        difference = blurred[:, ::2, ::2]
    return total + _patch_length(difference)


def _blur(x: Images) -> Images:
    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), mode="edge")
    x = x[:, :-2] + 2 * x[:, 1:-1] + x[:, 2:]
    return (x[:, :, :-2] + 2 * x[:, :, 1:-1] + x[:, :, 2:]) / 16


def _patch_length(x: Images) -> Float[Array, " n"]:
    """The root mean square of each patch, averaged. The constant keeps the gradient finite at zero."""
    n, height, width, _ = x.shape
    squares = jnp.pad(jnp.square(x).mean(-1), ((0, 0), (0, -height % PATCH), (0, -width % PATCH)))
    patches = squares.reshape(n, -1, PATCH, squares.shape[2] // PATCH, PATCH)
    return jnp.sqrt(patches.mean((2, 4)) + 1e-10).mean((1, 2))
