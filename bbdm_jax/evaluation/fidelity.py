"""Measures that compare pixels. Images span [-1, 1], which stands for their data range."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

MAX_PSNR = 100.0  # Reported for identical images, since JSON has no infinity.
_LEVELS = 127.5  # Steps of a 0-255 scale in one unit of [-1, 1].


def mae(a: Float[Array, "n h w c"], b: Float[Array, "n h w c"]) -> Float[Array, " n"]:
    """Mean absolute error, with the data range mapped to 0-255."""
    return jnp.abs(a - b).mean((1, 2, 3)) * _LEVELS


def psnr(a: Float[Array, "n h w c"], b: Float[Array, "n h w c"]) -> Float[Array, " n"]:
    """10 log10(range^2 / mean squared error), in decibels."""
    return jnp.minimum(10 * jnp.log10(4 / jnp.square(a - b).mean((1, 2, 3))), MAX_PSNR)


def ssim(a: Float[Array, "n h w c"], b: Float[Array, "n h w c"]) -> Float[Array, " n"]:
    """Structural similarity with scikit-image's defaults: 7x7 uniform windows and sample covariances.

    Only windows inside the image count; an image smaller than the window is one window across.
    """
    height, width = min(7, a.shape[1]), min(7, a.shape[2])
    area = height * width

    def local_mean(x: Array) -> Array:
        for window in ((1, height, 1, 1), (1, 1, width, 1)):
            x = jax.lax.reduce_window(x, 0.0, jax.lax.add, window, (1, 1, 1, 1), "VALID")
        return x / area

    a, b = (a + 1) / 2, (b + 1) / 2
    mean_a, mean_b = local_mean(a), local_mean(b)
    unbiased = area / max(area - 1, 1)
    variances = unbiased * (local_mean(a * a + b * b) - mean_a**2 - mean_b**2)
    covariance = unbiased * (local_mean(a * b) - mean_a * mean_b)
    luminance = (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return (luminance * structure).mean((1, 2, 3))


def diversity(samples: Float[Array, "n samples h w c"]) -> Float[Array, " n"]:
    """Each pixel's population deviation over an input's samples, averaged, on the 0-255 scale."""
    return samples.std(1).mean((1, 2, 3)) * _LEVELS
