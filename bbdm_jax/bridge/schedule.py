"""Where each time index lies on the bridge, and which indices a sampler visits.

A bridge has T indices, 0 to T-1. Index i lies at m[i] in (0, 1]: m = 0 is the target and m = 1 the source.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


@dataclass(frozen=True)
class Bridge:
    """A bridge of `steps` (T) indices whose variance is d(m) = 2 * `variance` * m (1 - m).

    Only the `scaled` objective uses `spread`, the targets' standard deviation, and `detail`, that of
    their finest structure.
    """

    steps: int = 1000
    variance: float = 1.0
    schedule: str = "paper"
    objective: str = "grad"
    spread: float = 0.5
    detail: float = 0.05


def times(bridge: Bridge) -> Float[np.ndarray, " T"]:
    """m at each index.

    paper: t/T for t = 1..T. cosine: sin^2(pi t / 2T). linear and sin are the original's, which end at 0.999.
    """
    count = bridge.steps
    fraction = np.arange(1, count + 1) / count
    match bridge.schedule:
        case "paper":
            return fraction
        case "cosine":
            return np.sin(np.pi / 2 * fraction) ** 2
        case "linear":
            return np.linspace(0.001, 0.999, count)
        case "sin":
            rising = 1.0075 ** (np.linspace(0, count, count) - count)
            return np.append(rising[:-1], 0.999)
    raise ValueError(f"unknown schedule {bridge.schedule!r}")


def index_at(time: Float[Array, " n"], count: int) -> Int[Array, " n"]:
    """Maps uniform times in [0, 1] to uniform indices below `count`."""
    return jnp.minimum((time * count).astype(int), count - 1)


def position(times: Float[np.ndarray, " T"], index: Array, like: Array) -> Float[Array, "rows *ones"]:
    """m at `index`, shaped to broadcast over a batch `like` this."""
    return jnp.asarray(times, jnp.float32)[index].reshape(-1, *[1] * (like.ndim - 1))


def grid(total: int, steps: int, kind: str = "even") -> Int[np.ndarray, " steps"]:
    """`steps` distinct indices falling from total-1. The network is called once at each.

    `quadratic` starts with short steps, near the source, where an image's large features are decided.
    `original` spends its last two calls at indices 1 and 0. Where that leaves no room for
    distinct indices (under three steps, or all of them) it is the even grid.
    """
    if not 1 <= steps <= total:
        raise ValueError(f"steps must be from 1 to {total}, not {steps}")
    if kind not in ("quadratic", "even", "original"):
        raise ValueError(f"unknown grid {kind!r}")
    if kind == "quadratic":
        k = np.arange(steps)
        return total - 1 - np.maximum(total * k**2 // steps**2, k)
    if kind == "original" and 3 <= steps < total:
        falling = total - 1 - np.arange(steps - 2) * ((total - 1) / (steps - 2))
        lowest = np.arange(steps - 1, 1, -1)  # Beyond T/2 steps, the original would visit index 1 twice.
        return np.append(np.maximum(falling.astype(np.float32).astype(np.int64), lowest), [1, 0])
    return np.arange(steps, 0, -1) * total // steps - 1


def noisy_start(bridge: Bridge) -> int:
    """The last index with m <= 0.999: next to the source, but with enough noise for samples to differ."""
    return max(int(np.searchsorted(times(bridge), 0.999 + 1e-9)) - 1, 0)


def student_grid(bridge: Bridge, steps: int) -> Int[np.ndarray, " steps"]:
    """The indices at which a distilled model is called, falling from `noisy_start`."""
    return grid(max(noisy_start(bridge) + 1, steps), steps)
