"""Recognises a run's training pairs at any path, by hashes of the names and pixels of a sample."""

import hashlib
import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int64, UInt64

from bbdm_jax.data.pairs import Pairs
from bbdm_jax.system.ledger import checksum
from bbdm_jax.system.threads import read_ahead

SAMPLED_PAIRS, _SEARCHED_PAIRS = 256, 2048
_SAMPLED_VALUES = 100_000_000  # Reading stops after this many values.
_THREADS = 8


class Sample(NamedTuple):
    """Hashes of the pairs at indices `places`, out of `total`. A pair is `blank` if one side is constant."""

    total: Int64[np.ndarray, ""]
    places: Int64[np.ndarray, " n"]
    names: UInt64[np.ndarray, " n"]
    pixels: UInt64[np.ndarray, " n"]
    blank: Bool[np.ndarray, " n"]

    @property
    def known(self) -> list[int]:
        """The hashes that tell its pairs. Blank ones are in any data."""
        return self.pixels[~self.blank].tolist() or self.pixels.tolist()


class Comparison(NamedTuple):
    """Whether pairs are the `same` as the sampled ones, or `mostly` so. `how` describes the difference."""

    same: bool
    mostly: bool
    how: str


def sample(pairs: Pairs) -> Sample:
    rng = np.random.default_rng(0)
    order = rng.choice(len(pairs), min(len(pairs), SAMPLED_PAIRS), replace=False).tolist()
    seen: list[_Summary] = []
    while len(seen) < len(order) and sum(one.values for one in seen) < _SAMPLED_VALUES:
        seen += _summarise(pairs, order[len(seen) : len(seen) + _THREADS])
    places = order[: len(seen)]
    return Sample(
        np.array(len(pairs), np.int64),
        np.array(places, np.int64),
        np.array([_name(pairs, i) for i in places], np.uint64),
        np.array([one.pixels for one in seen], np.uint64),
        np.array([one.blank for one in seen], bool),
    )


def compare(before: Sample, pairs: Pairs) -> Comparison:
    """Compare pairs with a stored sample.

    They are mostly the same if a quarter of the sample is still there, and three quarters of that is
    unchanged. Blank pairs match in any data, so they count only if there are no others.
    """
    names, places = before.names.tolist(), before.places.tolist()
    where = {_name(pairs, i): i for i in places if i < len(pairs)}
    if not where.keys() >= set(names):  # Only now, as naming a record of a TFDS set means reading it.
        where = {_name(pairs, i): i for i in range(len(pairs))}
    present = np.array([name in where for name in names], bool)
    found = [where[name] for name in names if name in where]
    changed = before.pixels[present] != np.array([one.pixels for one in _summarise(pairs, found)], np.uint64)
    telling = changed if before.blank[present].all() else changed[~before.blank[present]]

    reasons = []
    if len(pairs) != before.total:
        reasons.append(f"there are {len(pairs):,}, not {int(before.total):,}")
    if not present.all():
        reasons.append(f"{np.sum(~present)} of {len(names)} sampled pairs are gone")
    if changed.any():
        example = pairs.name(found[int(changed.argmax())])
        reasons.append(f"{changed.sum()} of {len(names)} sampled pairs have other pixels, such as {example}")
    mostly = present.mean() >= 1 / 4 and telling.mean() <= 1 / 4
    return Comparison(not reasons, bool(mostly), "; ".join(reasons))


def overlaps(hashes: Iterable[int], pairs: Pairs, places: Iterable[int] = ()) -> bool:
    """Whether any of these pairs has such a hash. Of many, some are read: first those at `places`."""
    if not (known := set(hashes)):
        return False
    others = np.random.default_rng(0).permutation(len(pairs))[:_SEARCHED_PAIRS].tolist()
    order, values = [i for i in places if i < len(pairs)][:_THREADS] + others, 0
    for first in range(0, len(order), _THREADS):
        found = _summarise(pairs, order[first : first + _THREADS])
        if any(one.pixels in known for one in found):
            return True
        if (values := values + sum(one.values for one in found)) > _SAMPLED_VALUES:
            break
    return False


def digest(pairs: Pairs) -> str:
    """The run's `data_identity`: a hash of the count, the first 64 names and the first pair's pixels.

    For a run that stored no `Sample`, it is the only record of its pairs.
    """
    hashed = hashlib.sha256(json.dumps([len(pairs), *map(pairs.name, range(min(len(pairs), 64)))]).encode())
    for pixels in pairs.read(0) if len(pairs) else ():
        hashed.update(pixels.tobytes())
    return hashed.hexdigest()[:32]


class _Summary(NamedTuple):
    pixels: int
    blank: bool
    values: int


def _summarise(pairs: Pairs, places: Iterable[int]) -> list[_Summary]:
    def look(i: int) -> _Summary:
        pair = pairs.read(i)
        blank = any((image == image[0, 0]).all() for image in pair)
        return _Summary(_hash(*(image.tobytes() for image in pair)), blank, sum(image.size for image in pair))

    return list(read_ahead(look, places, _THREADS))


def _name(pairs: Pairs, i: int) -> int:
    return _hash(pairs.name(i).encode(errors="surrogateescape"))


def _hash(*parts: bytes) -> int:
    return int(checksum(*parts)[:16], 16)
