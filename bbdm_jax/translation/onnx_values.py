"""`Domain`, `levels` and resampling, restated for an ONNX graph, on tensors [n, z, y, x, c]."""

import numpy as np

from bbdm_jax.data import resampling
from bbdm_jax.data.domain import LIMIT, Domain
from bbdm_jax.run.workdir import Run
from bbdm_jax.translation.onnx_ops import Tensor, arange, constant, op, weighted


def prepared(x: Tensor, run: Run) -> tuple[Tensor, Tensor]:
    """The source as the network takes it; and a channel that is 1 where it has no data, and else 0."""
    data, domain = run.settings.data, run.source
    missing = x.apply(op.isnan).astype(np.float32)
    if data.nodata not in ("auto", "none"):
        missing = missing + _is_nodata(x, float(data.nodata), np.dtype(domain.dtype))
    missing = missing.sum(4).at_most(1)
    x = x.where(missing < 0.5, 0)
    if data.upscale_factors:
        x, missing = _upscaled(x, missing, data.upscale_factors, domain)
    if domain.levels:
        level, reference = _level(x, missing), np.array(domain.levels)
        x = x * (x.like(reference) / level).where(level * reference > 0, 1)
    if data.fit == "resize":
        kernel = _nearest if domain.labels else _linear
        matrices = {k: kernel(x.side(k), constant(side, np.float64)) for k, side in enumerate(data.shape, 2)}
        share = weighted(1 - missing, matrices)
        x, missing = (
            weighted(x * (1 - missing), matrices) / share.at_least(0.5),
            (share < 0.5).astype(np.float32),
        )
    if domain.usual_low:
        centre, reach = domain.usual_middle_and_half
        u = (x - centre) / reach
        x = u.clip(-1, 1) + u.apply(op.sign) * abs(u).at_least(1).apply(op.log)
    middle, half = domain.middle_and_half
    x = (x - middle) / half
    return (x if domain.labels else x.clip(-LIMIT, LIMIT)).where(missing < 0.5, -1), missing


def stored(domain: Domain, *images: Tensor) -> list[Tensor]:
    """An estimate and its two bounds, as `Domain.from_model` and `Domain.bounds` give them."""
    estimate, low, high = found = [_in_units(x, domain) for x in images]
    if np.dtype(domain.dtype).kind != "f":
        middle, limits = ((low + high) / 2).apply(op.round), np.iinfo(domain.dtype)
        found = [estimate.apply(op.round), low.ceil().at_most(middle), high.floor().at_least(middle)]
        found = [x.clip(limits.min, limits.max) for x in found]
    return [x.clip(domain.low, domain.high) for x in found] if domain.labels else found


def _in_units(x: Tensor, domain: Domain) -> Tensor:
    middle, half = domain.middle_and_half
    values = x * half + middle
    if not domain.usual_low:
        return values
    within, (centre, reach) = values.clip(middle - half, middle + half), domain.usual_middle_and_half
    slope = (abs(within) - 1).at_least(0).apply(op.exp)
    return (within.clip(-1, 1) + (values - within)) * slope * reach + centre


def _is_nodata(x: Tensor, nodata: float, dtype: np.dtype) -> Tensor:
    found = x.apply(op.equal, nodata).astype(np.float32)
    needs_all = dtype.kind == "u" and nodata in (0, np.iinfo(dtype).max)
    return found.apply(op.reduce_min, constant([4])) if needs_all else found


def _level(x: Tensor, missing: Tensor) -> Tensor:
    """For each scan and channel, the median of the magnitudes that are at least their mean."""
    size = abs(x).where(missing < 0.5, -1).reshape(x.side(0), -1, x.side(4))
    wide, present = size.astype(np.float64), (size > -1).astype(np.float64)
    mean = (wide * present).sum(1) / present.sum(1).at_least(1)
    count = (1 - (wide < mean).astype(np.float64)).sum(1).at_least(1)
    falling, _ = op.top_k(size.var, size.side(1).reshape(1).astype(np.int64).var, axis=1)
    first, second = (
        Tensor(falling).apply(op.gather_elements, (place / 2).floor().astype(np.int64), axis=1)
        for place in (count - 1, count)
    )
    return ((first + second) / 2).reshape(x.side(0), 1, 1, 1, -1)


def _upscaled(
    x: Tensor, missing: Tensor, factors: tuple[float, ...], domain: Domain
) -> tuple[Tensor, Tensor]:
    """As `resampling.upscaled`."""
    sizes = {
        k: (x.side(k), (x.side(k) * factor + resampling.HALF).floor())
        for k, factor in enumerate(factors, 1)
        if factor != 1
    }
    nearest, linear, cubic = ({k: of(*sizes[k]) for k in sizes} for of in (_nearest, _linear, _cubic))
    if domain.labels:
        return weighted(x, nearest), weighted(missing, nearest)
    wide, counts = x.astype(np.float64), (1 - missing.astype(np.float64)).at_least(resampling.GAP_WEIGHT)
    beside = weighted(missing, {k: abs(matrix) for k, matrix in cubic.items()}) > 0
    found = (weighted(wide * counts, linear) / weighted(counts, linear)).where(beside, weighted(wide, cubic))
    if np.dtype(domain.dtype).kind != "f":
        found = (found + resampling.HALF).floor().clip((limits := np.iinfo(domain.dtype)).min, limits.max)
    return found.astype(np.float32), weighted(missing, nearest)


def _offsets(size: Tensor, to: Tensor) -> Tensor:
    """From the centre of each new pixel to that of each old one."""
    return arange(size) - ((arange(to).reshape(-1, 1) + 0.5) * size / to - 0.5)


def _nearest(size: Tensor, to: Tensor) -> Tensor:
    offsets = _offsets(size, to)
    return (offsets > -0.5).astype(np.float64) - (offsets > 0.5).astype(np.float64)


def _linear(size: Tensor, to: Tensor) -> Tensor:
    weights = (1 - abs(_offsets(size, to)) / (size / to).at_least(1)).at_least(0)
    return weights / weights.sum(1)


def _cubic(size: Tensor, to: Tensor) -> Tensor:
    near, far = resampling.cubic_pieces(d := abs(_offsets(size, to)).at_most(2))
    weights = near.where(d < 1, far)
    return weights / weights.sum(1)
