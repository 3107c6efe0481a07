"""Which metrics there are, and the networks behind the ones asked for."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from bbdm_jax.errors import UserError, log
from bbdm_jax.system import parallel


class Metric(NamedTuple):
    title: str
    higher_is_better: bool
    decimals: int


METRICS = {
    "fid": Metric("FID", False, 2),
    "kid": Metric("KID", False, 4),
    "lpips": Metric("LPIPS", False, 4),
    "diversity": Metric("Diversity", True, 2),
    "psnr": Metric("PSNR", True, 2),
    "ssim": Metric("SSIM", True, 4),
    "mae": Metric("MAE", False, 2),
}


@dataclasses.dataclass(frozen=True)
class Metrics:
    """The metrics asked for. Those whose weights are missing are in `unavailable`, with the cure."""

    names: tuple[str, ...]
    unavailable: dict[str, str]
    lpips: Any = None
    inception: Any = None

    @property
    def available(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.unavailable)


def load_metrics(
    names: Sequence[str], read_lpips: Callable[[], Any], read_inception: Callable[[], Any]
) -> Metrics:
    """Put the weights for `names`, by default every metric, on this host's devices."""
    if unknown := [name for name in names if name not in METRICS]:
        raise UserError(f"There is no metric {unknown[0]!r}. Choose from {', '.join(METRICS)}.")
    names = tuple(name for name in METRICS if name in names or not names)
    unavailable: dict[str, str] = {}

    def load(users: tuple[str, ...], read: Callable[[], Any]) -> Any:
        wanted = [name for name in users if name in names]
        if not wanted:
            return None
        try:
            with parallel.failing_together():  # A metric that one host lacks would cover part of the set.
                weights = read()
        except UserError as problem:
            unavailable.update(dict.fromkeys(wanted, str(problem)))
            if len(unavailable) == len(names):
                raise UserError(" ".join(dict.fromkeys(unavailable.values()))) from None
            log.warning("Going on without %s. %s", " and ".join(wanted), problem)
            return None
        return jax.device_put(weights, parallel.replicated(parallel.local_mesh()))

    return Metrics(names, unavailable, load(("lpips",), read_lpips), load(("fid", "kid"), read_inception))


def format_value(name: str, value: float | None) -> str:
    return "-" if value is None else f"{value:.{METRICS[name].decimals}f}"
