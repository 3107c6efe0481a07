"""Which metrics there are, and the networks behind the ones asked for."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from bbdm_jax.errors import UserError, log
from bbdm_jax.system import parallel

LEVELS = 255
"""Errors are reported on a scale where the data range is 255."""

FIDELITY, UNCERTAINTY, REALISM = (
    "How close is it to the truth?",
    "Does it know how unsure it is?",
    "Does it look real?",
)


class Metric(NamedTuple):
    """How a metric is shown and ranked. Values nearer `ideal` are better; None means no ranking.

    Without `decimals`, four significant digits are shown.
    """

    title: str
    question: str
    ideal: float | None
    decimals: int | None
    meaning: str

    @property
    def aim(self) -> str:
        if self.ideal is None:
            return ""
        words = {-math.inf: "lower is better", math.inf: "higher is better"}
        return words.get(self.ideal, f"{self.ideal:g} is ideal")

    def badness(self, value: float) -> float:
        assert self.ideal is not None
        return -math.copysign(1, self.ideal) * value if math.isinf(self.ideal) else abs(value - self.ideal)

    def text(self, value: float | None, sign: str = "", like: float | None = None) -> str:
        """Format a value. Pass a score as `like` to give its margin the same number of decimals."""
        if value is None:
            return "-"
        decimals = self.decimals
        if decimals is None:
            decimals = max(3 - math.floor(math.log10(abs(like or value or 1))), 0)
        return f"{value:{sign}.{decimals}f}"


_LOW, _HIGH = -math.inf, math.inf
METRICS = {
    "mae": Metric(
        "MAE", FIDELITY, _LOW, 2, "Mean absolute error of one output, in 255ths of the data range."
    ),
    "mae_units": Metric(
        "MAE in the files' units", FIDELITY, _LOW, None, "The same, in HU, counts or the like."
    ),
    "mae_of_mean": Metric(
        "MAE of the mean", FIDELITY, _LOW, 2, "The error once an input's samples are averaged, in 255ths."
    ),
    "bias": Metric(
        "Signed error", FIDELITY, 0.0, None, "Output minus truth, in the files' units. Below 0 is too dark."
    ),
    "psnr": Metric("PSNR", FIDELITY, _HIGH, 2, "In decibels. It weighs large errors more than MAE does."),
    "ssim": Metric("SSIM", FIDELITY, _HIGH, 4, "Agreement in local structure. 1 is perfect."),
    "lpips": Metric(
        "LPIPS", FIDELITY, _LOW, 4, "The difference as a network trained on photographs sees it."
    ),
    "crps": Metric(
        "CRPS",
        UNCERTAINTY,
        _LOW,
        2,
        "The error of the samples as a forecast, in 255ths. For a single output it equals MAE, so it "
        "compares models that sample with models that do not.",
    ),
    "spread": Metric(
        "Spread",
        UNCERTAINTY,
        1.0,
        2,
        "The samples' standard deviation divided by the error of their mean. Under 1 is overconfident.",
    ),
    "coverage": Metric(
        "Coverage of the samples",
        UNCERTAINTY,
        0.9,
        3,
        "The share of true values inside the 90% interval that their spread gives.",
    ),
    "interval": Metric(
        "Coverage of the prediction interval",
        UNCERTAINTY,
        0.9,
        3,
        "The share of true values inside the 90% interval that bbdm sample --summary writes.",
    ),
    "interval_width": Metric(
        "Its width", UNCERTAINTY, None, None, "From bound to bound, in the files' units."
    ),
    "interval_score": Metric(
        "Its interval score",
        UNCERTAINTY,
        _LOW,
        None,
        "That width, plus 20 times the distance by which the truth lies outside. Training optimises it.",
    ),
    "diversity": Metric("Diversity", UNCERTAINTY, None, 2, "How much an input's samples differ, in 255ths."),
    "swd": Metric(
        "Texture distance (SWD)",
        REALISM,
        _LOW,
        3,
        "Between small patches of outputs and targets, in percent of the range. Blur and noise raise it.",
    ),
    "swd_side": Metric(
        "Texture distance from the side",
        REALISM,
        _LOW,
        3,
        "The same in the two planes that cut across a volume's slices.",
    ),
    "stripes": Metric(
        "Stripes",
        REALISM,
        1.0,
        2,
        "Broad changes in brightness from slice to slice, relative to the targets' own. Well above 1, a "
        "volume looks striped from the side.",
    ),
    "fd_dino": Metric(
        "DINOv2 distance",
        REALISM,
        _LOW,
        1,
        "Between all outputs and all targets, as the network DINOv2 sees them.",
    ),
    "kd_dino": Metric(
        "DINOv2 kernel distance", REALISM, _LOW, 2, "The same, without the bias of small sets."
    ),
    "fid": Metric(
        "FID", REALISM, _LOW, 2, "Between all outputs and all targets, as the network Inception sees them."
    ),
    "kid": Metric("KID", REALISM, _LOW, 4, "The same, without the bias of small sets."),
}
NEED_SAMPLES = ("spread", "coverage", "diversity")
NEED_VOLUMES = ("swd_side", "stripes")
GAIN_BY_SAMPLES = (*NEED_SAMPLES, "crps", "mae_of_mean")
NEED_BOUNDS = ("interval", "interval_width", "interval_score")
_COME_WITH = {"mae_units": {"mae"}, "bias": {"mae"}} | {
    name: {"coverage", "interval"} for name in NEED_BOUNDS
}
NETWORKS = {"lpips": ("lpips",), "dino": ("fd_dino", "kd_dino"), "inception": ("fid", "kid")}
"""The metrics that each network serves."""


@dataclasses.dataclass(frozen=True)
class Metrics:
    """The metrics asked for. Those whose weights are missing are in `unavailable`, with the cure."""

    names: tuple[str, ...]
    unavailable: dict[str, str] = dataclasses.field(default_factory=dict)
    networks: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def available(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.unavailable)

    @property
    def reported(self) -> tuple[str, ...]:
        return tuple(name for name in METRICS if {name, *_COME_WITH.get(name, ())} & {*self.names})


def load_metrics(names: Sequence[str], loaders: Mapping[str, Callable[[], Any]]) -> Metrics:
    """Load the networks for `names`, by default every metric. `loaders` has one for each of NETWORKS."""
    if unknown := [name for name in names if name not in METRICS]:
        raise UserError(f"There is no metric {unknown[0]!r}. Choose from {', '.join(METRICS)}.")
    metrics = Metrics(tuple(name for name in METRICS if name in names or not names))
    for network, served in NETWORKS.items():
        if not (requested := [name for name in served if name in metrics.names]):
            continue
        try:
            with parallel.failing_together():  # A metric that one host lacks would cover part of the set.
                loaded = loaders[network]()
            metrics.networks[network] = loaded
        except UserError as problem:
            metrics.unavailable.update(dict.fromkeys(requested, str(problem)))
            if not metrics.available:
                raise UserError(" ".join(dict.fromkeys(metrics.unavailable.values()))) from None
            log.warning("Going on without %s. %s", " and ".join(requested), problem)
    return metrics
