"""Pairs as the model takes them: one size, float32, about -1 to 1."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import resizing, tasks
from bbdm_jax.data.domain import Domain, fit_domain
from bbdm_jax.data.pairing.file_pairs import FilePairs
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.data.tasks import Image
from bbdm_jax.errors import UserError, log
from bbdm_jax.formats.pixels import Pixels

SURVEY_PAIRS = 128
_SURVEY_VALUES = 200_000_000  # Of large images, fewer pairs are read.
_KEPT_VALUES = 65_536  # Of each surveyed image.
_LARGEST_NATIVE_AREA = 320 * 320
_DEFAULT_SIDE = 256
_MEMO_BYTES = 512 * 2**20
_ALONE = 0.1


def survey(dataset: Dataset, spec: DataSettings) -> tuple[DataSettings, Domain, Domain]:
    """Settles `size` and `fit`, and both domains, from a seeded sample of the training pairs."""
    pairs = dataset.train
    if not len(pairs):
        raise UserError(f"There are no training pairs in {dataset.description}. Add a train folder.")
    rng = np.random.default_rng(0)
    labels, sizes, sources, targets, values = [], [], [], [], 0
    for i in rng.choice(len(pairs), min(len(pairs), SURVEY_PAIRS), replace=False).tolist():
        source, target = pairs.read(i)
        source = source if spec.task == "pairs" else target
        labels.append(_labels(pairs, i))
        sizes.append((source.shape[:2], target.shape[:2]))
        sources.append(_some_pixels(source, rng))
        targets.append(_some_pixels(target, rng))
        if spec.fit == "crop":
            _check_aligned(source, target, labels[-1])
        values += source.size + target.size
        if values > _SURVEY_VALUES and len(labels) >= 8:
            break
    source_names, target_names = zip(*labels, strict=True)
    target_domain = fit_domain(targets, target_names, dataset.formats[1], spec.labels in ("target", "both"))
    source_domain = target_domain
    if spec.task == "pairs":
        labelled = spec.labels in ("source", "both")
        source_domain = fit_domain(sources, source_names, dataset.formats[0], labelled)
    if spec.task == "colorization" and target_domain.channels != 3:
        raise UserError(
            f"Colorization needs RGB images, but {target_names[0]} has {target_domain.channels} channel(s). "
            "Give colour photos."
        )
    return _settle_size(spec, np.array(sizes)), source_domain, target_domain


def _some_pixels(pixels: Pixels, rng: np.random.Generator) -> Pixels:
    """A column of random pixels, with each channel's extremes, which a draw could miss."""
    height, width, channels = pixels.shape
    count = max(_KEPT_VALUES // channels, 1)
    if height * width <= count:
        return pixels.reshape(-1, 1, channels).copy()
    drawn = pixels[rng.integers(height, size=count), rng.integers(width, size=count)]
    return np.concatenate([drawn, [pixels.min(0).min(0), pixels.max(0).max(0)]])[:, None]


def _settle_size(spec: DataSettings, sizes: np.ndarray) -> DataSettings:
    """`sizes` is pairs x (source, target) x (height, width)."""
    aligned = (sizes[:, 0] == sizes[:, 1]).all()
    typical = np.median(sizes[:, 1], axis=0).astype(int)
    modest = typical.prod() <= _LARGEST_NATIVE_AREA
    fit = spec.fit
    if fit == "auto":
        native = modest and (sizes[:, 1] == typical).all()
        fit = "resize" if spec.size != "auto" or native or not aligned else "crop"
    if spec.size != "auto":
        height, width = spec.shape
    elif fit == "crop":
        side = min(int(np.quantile(sizes[:, 1].min(-1), 0.25)), _DEFAULT_SIDE)
        height = width = max(side // 8 * 8, 8)
    elif modest:
        height, width = typical
    else:
        height, width = np.maximum(np.rint(typical * _DEFAULT_SIDE / typical.max() / 8).astype(int) * 8, 8)
    return dataclasses.replace(spec, fit=fit, size=str(height) if height == width else f"{height}x{width}")


@dataclass(frozen=True)
class Examples:
    """The pairs of one split, or only those at `places`, under a settled spec. Safe to share between threads.

    Where a method is asked for `neighbours`, a source has `spec.depth` slices in its channels.
    """

    pairs: Pairs
    spec: DataSettings
    source: Domain
    target: Domain
    places: Sequence[int] | None = None
    # Decoded pairs, up to a fixed number of bytes: small datasets are decoded only once.
    _memo: dict[int, tuple[Pixels, Pixels]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _memo_bytes: list[int] = field(default_factory=lambda: [0], init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.pairs if self.places is None else self.places)

    def name(self, i: int) -> str:
        return self.pairs.name(self.place(i))

    @property
    def domains(self) -> dict[str, Domain]:
        return {"source": self.source, "target": self.target}

    def stacked(
        self, indices: Iterable[int], neighbours: bool = False
    ) -> dict[str, Float[np.ndarray, "n h w _"]]:
        """The sources and the targets of some pairs, plain."""
        pairs = [self.load(i, neighbours=neighbours) for i in indices]
        return dict(zip(self.domains, map(np.stack, zip(*pairs, strict=True)), strict=True))

    def fingerprint(self) -> str:
        """Changes with the data, its preprocessing or either domain."""
        spec = self.spec
        parts = [self.pairs.fingerprint(), spec.task, spec.shape, spec.fit, spec.reverse]
        parts += [self.source.to_json(), self.target.to_json()]
        parts += [] if self.places is None else [list(self.places)]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]

    def load(
        self, i: int, *, flip: bool = False, rng: np.random.Generator | None = None, neighbours: bool = False
    ) -> tuple[Image, Image]:
        """A pair at the training size. `rng` draws the crop and the hole; without it both are fixed."""
        i = self.place(i)
        source, target = self._remembered(i)
        sources = [source, *(self._remembered(k)[0] for k in self._others(i, rng) if neighbours)]
        if self.spec.fit == "crop":
            size = self.spec.shape
            corner = resizing.crop_corner(target.shape, size, rng)
            *sources, target = (resizing.crop(image, corner, size) for image in (*sources, target))
        x, y = self._scale(i, sources, target, rng)
        return (x[:, ::-1].copy(), y[:, ::-1].copy()) if flip else (x, y)

    def load_whole(self, i: int, neighbours: bool = False) -> tuple[Image, Image]:
        """A pair as translation sees it: at the training size for `resize`, at its own for `crop`."""
        i = self.place(i)
        source, target = self._read(i)
        others = [self._read(k)[0] for k in self._others(i, None) if neighbours]
        return self._scale(i, [source, *others], target, None)

    def place(self, i: int) -> int:
        """In `pairs`."""
        return int(i if self.places is None else self.places[i])

    def _others(self, i: int, rng: np.random.Generator | None) -> list[int]:
        """The neighbouring slices. Training now and then hides them, so that a lone slice translates too."""
        if self.spec.depth <= 1:
            return []
        alone = rng is not None and rng.random() < _ALONE
        span = self.pairs.span(i) if isinstance(self.pairs, FilePairs) and not alone else range(i, i + 1)
        return around(i, span, self.spec.depth)[1:]

    def _remembered(self, i: int) -> tuple[Pixels, Pixels]:
        if i in self._memo:
            return self._memo[i]
        pair = self._read(i)
        size = pair[0].nbytes + pair[1].nbytes
        if self._memo_bytes[0] + size <= _MEMO_BYTES:
            self._memo_bytes[0] += size
            self._memo[i] = pair
        return pair

    def _read(self, i: int) -> tuple[Pixels, Pixels]:
        source, target = self.pairs.read(i)
        labels = _labels(self.pairs, i)
        target = _fit(target, labels[1], self.spec, self.target)
        if self.spec.task != "pairs":
            return target, target
        source = _fit(source, labels[0], self.spec, self.source)
        _check_aligned(source, target, labels)
        return source, target

    def _scale(
        self, i: int, sources: list[Pixels], target: Pixels, rng: np.random.Generator | None
    ) -> tuple[Image, Image]:
        scaled = self.target.scale(target)
        if self.spec.task == "pairs":
            return np.concatenate([self.source.scale(source) for source in sources], -1), scaled
        return tasks.derive_source(self.spec.task, scaled, self.pairs.name(i), rng), scaled


def around(i: int, span: range, depth: int) -> list[int]:
    """Slice i and its nearest others: i, i - 1, i + 1, i - 2... At the volume's ends the last one repeats."""
    offsets = [(k + 1) // 2 * (-1) ** k for k in range(depth)]
    return [min(max(i + offset, span[0]), span[-1]) for offset in offsets]


def with_neighbours(slices: Sequence[Image], i: int, depth: int) -> Image:
    """Slice i of a volume as the model takes it."""
    return np.concatenate([slices[k] for k in around(i, range(len(slices)), depth)], -1)


def prepare_source(pixels: np.ndarray, name: str, spec: DataSettings, domain: Domain) -> Image:
    """A user's image, with or without a channel axis and of any number type, as the model takes it."""
    source = domain.scale(_fit(pixels, name, spec, domain))
    if domain.is_far_out(source):
        log.warning(
            "Much of %s lies far outside the training sources (%s). Is it in the same units?", name, domain
        )
    return tasks.grey(source) if spec.task == "colorization" else source


def _fit(pixels: np.ndarray, name: str, spec: DataSettings, domain: Domain) -> Pixels:
    pixels = domain.conform(pixels, name)
    if spec.fit == "crop":
        return pixels
    return resizing.resize(pixels, spec.shape, nearest=domain.labels)


def _labels(pairs: Pairs, i: int) -> tuple[str, str]:
    """What to call a pair's two images in a message."""
    if isinstance(pairs, FilePairs):
        entry, _ = pairs.place(i)
        return entry.source, entry.target
    return f"the source of {pairs.name(i)}", f"the target of {pairs.name(i)}"


def _check_aligned(source: Pixels, target: Pixels, labels: tuple[str, str]) -> None:
    if source.shape[:2] != target.shape[:2]:
        raise UserError(
            f"{labels[0]} is {source.shape[0]}x{source.shape[1]} but {labels[1]} is "
            f"{target.shape[0]}x{target.shape[1]}, so their crops would not line up. "
            "Give them one size, or set data.fit=resize."
        )
