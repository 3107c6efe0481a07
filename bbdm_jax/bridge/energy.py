"""The energy score (Gneiting and Raftery, 2007): a loss that is lowest for samples of the true distribution.

For samples a and b and the truth y it is (d(a, y) + d(b, y) - d(a, b)) / 2. The last term rewards diversity.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Images = Float[Array, "n *space c"]
"""Images [n, h, w, c] or volumes [n, d, h, w, c]."""
BANDS = 3
PATCH = 4


def energy_score(
    samples: Float[Array, "2 n *space c"], truth: Images, diversity: ArrayLike = 1.0
) -> Float[Array, " n"]:
    """`diversity` weighs the last term. At 0 this is a plain distance, minimised by one typical image."""
    a, b = samples
    to_a, to_b, apart = size(jnp.concatenate([a - truth, b - truth, a - b])).reshape(3, -1)
    return (to_a + to_b - diversity * apart) / 2


def size(difference: Images) -> Float[Array, " n"]:
    """d: the mean absolute value, plus the mean norm of the patches at each level of a Laplacian pyramid.

    The first term fits each pixel's marginal distribution. The patch terms fit local texture.
    """
    total = jnp.abs(difference).mean(range(1, difference.ndim))
    for _ in range(BANDS):
        blurred = _blur(_blur(difference, -3), -2)
        total += _band_length(difference - blurred)
        difference = blurred[..., ::2, ::2, :]
    return total + _band_length(difference)


def _blur(x: Images, axis: int) -> Images:
    """By [1, 2, 1] / 4, with the edges repeated."""
    part = functools.partial(jax.lax.slice_in_dim, axis=axis)
    padded = jnp.concatenate([part(x, 0, 1), x, part(x, -1, None)], axis)
    return (part(padded, 0, -2) + 2 * x + part(padded, 2, None)) / 4


def _band_length(x: Images) -> Float[Array, " n"]:
    """A volume's band is split again, into what changes slowly and what changes quickly across slices.

    The pyramid is in-plane, so this holds for slices of any thickness, and broad stripes get their own term.
    """
    if x.ndim == 4:
        return _patch_length(x)
    slow = _blur(x, 1)
    return _patch_length(slow) + _patch_length(x - slow)


def _patch_length(x: Images) -> Float[Array, " n"]:
    """The root mean square of each patch, averaged. The constant keeps the gradient finite at zero."""
    n, *_, height, width, _ = x.shape
    squares = jnp.square(x).mean(-1).reshape(-1, height, width)
    squares = jnp.pad(squares, ((0, 0), (0, -height % PATCH), (0, -width % PATCH)))
    patches = squares.reshape(n, -1, PATCH, squares.shape[2] // PATCH, PATCH)
    return jnp.sqrt(patches.mean((2, 4)) + 1e-10).mean((1, 2))
