"""Distances between two sets of feature vectors. They run on the host, because they need float64."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Moments(NamedTuple):
    """Sums over feature vectors. They add across batches and hosts, and do not grow with the set."""

    size: Float[np.ndarray, ""]
    total: Float[np.ndarray, " d"]
    products: Float[np.ndarray, "d d"]

    @classmethod
    def of(cls, features: Float[np.ndarray, "n d"]) -> "Moments":
        x = features.astype(np.float64)
        return cls(np.array(float(len(x))), x.sum(0), x.T @ x)

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(np.asarray(a + b) for a, b in zip(self, other, strict=True)))

    def mean(self) -> Float[np.ndarray, " d"]:
        return self.total / self.size

    def covariance(self) -> Float[np.ndarray, "d d"]:
        return (self.products - np.outer(self.total, self.mean())) / (self.size - 1)


def frechet_distance(a: Moments, b: Moments) -> float:
    """|mean_a - mean_b|^2 + tr(A + B - 2 (A B)^(1/2)) for covariances A and B.

    With A = R R^T, the product A B has the eigenvalues of the symmetric R^T B R. That keeps the root
    real and stable when there are fewer images than dimensions, and A and B are singular.
    """
    cov_a, cov_b = a.covariance(), b.covariance()
    values, vectors = np.linalg.eigh(cov_a)
    rank = values > max(values[-1], 0) * len(values) * np.finfo(np.float64).eps
    root = vectors[:, rank] * np.sqrt(values[rank])
    cross = np.sqrt(np.linalg.eigvalsh(root.T @ cov_b @ root).clip(0)).sum()
    distance = np.square(a.mean() - b.mean()).sum() + np.trace(cov_a) + np.trace(cov_b) - 2 * cross
    return max(float(distance), 0.0)


def kernel_distance(a: Float[np.ndarray, "n d"], b: Float[np.ndarray, "m d"], paired: bool = False) -> float:
    """KID: the unbiased estimate of squared MMD under the kernel (x.y / d + 1)^3. It can be negative.

    It uses every pair, which is the value that averaging over random subsets converges to. If the
    sets are `paired` row by row, those pairs are left out: an output is not independent of its own target.
    """
    a, b = a.astype(np.float64), b.astype(np.float64)

    def kernel(dots: np.ndarray) -> np.ndarray:
        return (dots / a.shape[1] + 1) ** 3

    def total(x: np.ndarray, y: np.ndarray) -> float:
        return sum(kernel(x[start : start + 512] @ y.T).sum() for start in range(0, len(x), 512))

    def off_diagonal(x: np.ndarray, y: np.ndarray) -> float:
        return (total(x, y) - kernel((x * y).sum(1)).sum()) / (len(x) * (len(x) - 1))

    across = off_diagonal(a, b) if paired else total(a, b) / (len(a) * len(b))
    return float(off_diagonal(a, a) + off_diagonal(b, b) - 2 * across)
