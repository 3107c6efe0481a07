"""Where targets come from: a run's held-out split, a dataset, or a bare folder of images."""

import dataclasses
import posixpath

import numpy as np

from bbdm_jax.config.places import Places
from bbdm_jax.config.schema import DataSettings, Settings
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.file_cases import Access, file_pairs
from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairing import groups, matching, places
from bbdm_jax.data.pairs import Dataset, Pairs
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.evaluation.cases import Reference, References
from bbdm_jax.formats import known
from bbdm_jax.formats.pixels import present
from bbdm_jax.formats.scan import Scan, read_image
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel, paths

DataRange = tuple[float, float]

_SURVEYED = 8  # Pairs read to learn the channels and the number type.


def of_run(run: Run, data: Places, data_range: DataRange | None) -> References:
    """The held-out split of `data`, or else of the run's own. The range defaults to the run's scaling."""
    try:
        found = _held_out(*run.held_out(data))
    except UserError as error:
        if data.names_pairs:
            raise
        raise UserError(f"{error}\nThat is the data of {run.path}. Name other pairs with --data.") from error
    if data_range is None:
        return found
    low, high = ((end,) * run.target.channels for end in data_range)
    return dataclasses.replace(found, scale=dataclasses.replace(run.target, low=low, high=high))


def of_dataset(data: Places, reverse: bool, data_range: DataRange | None) -> References:
    """The held-out split of pairs in any layout that training reads."""
    changes = data.changes() | {"data.reverse": reverse, "data.spacing": "none"}
    dataset = open_dataset(Settings().changed(changes).data, cut=False)
    return _held_out(dataset, _examples(dataset.test, data_range))


def of_folder(
    targets: str, sources: str, half: str, output_shape: tuple[int, ...], data_range: DataRange | None
) -> References:
    """Every image in `targets`. `half` is where the target is in each: auto, left, right or none."""
    found = places.find(targets, "--targets")
    first = Scan(path := found[0].path, stack=(known.by_content(path) or known.PICTURE).stacks)
    if half == "auto":
        half = "none" if first.is_stack or sources else _guess_half(path, output_shape)
    if half != "none" and (first.is_stack or sources):
        raise UserError(f"--half={half} is for side-by-side images, which hold their sources. Leave it out.")
    files = {one.name: one.path for one in (places.find(sources, "--sources") if sources else found)}
    partners = matching.partners([one.name for one in found], list(files))
    if missing := [one.name for one in found if one.name not in partners]:
        raise UserError(f"{sources} has no source for these targets. Add them:{listed(missing)}")
    entries = [Entry(name, name, files[partners[name]], file) for name, _, file in found]
    pairs = file_pairs(entries, Access(stack=first.is_stack, target_half=None if half == "none" else half))
    folder, examples = paths.absolute(targets), _examples(pairs, data_range)
    return References(
        examples,
        _cases(pairs),
        examples.target,
        split=posixpath.basename(folder),
        description=folder if half == "none" else f"{folder} ({half} halves)",
        has_sources=bool(sources) or half != "none",
    )


def grouped(references: References, rule: str) -> References:
    """With the groups that the bootstrap resamples. At `auto` they are the manifest's, if there is one."""
    names, given = zip(*((case.name, case.group) for case in references.cases), strict=True)
    if rule == "auto" and all(given):
        return references if len(set(given)) < len(given) else dataclasses.replace(references, grouped_by="")
    found = groups.grouped(
        list(names), (), references.examples.spec.group if rule == "auto" else rule, "--group"
    )
    cases = [one._replace(group=group) for one, group in zip(references.cases, found.of_each, strict=True)]
    return dataclasses.replace(references, cases=cases, grouped_by=found.how)


def _held_out(dataset: Dataset, examples: Examples) -> References:
    split, trained_on = dataset.test_split, "Nothing is held out, so these are scores on the training pairs."
    own = dataclasses.replace(examples, pairs=examples.pairs.on_own_grids())
    both = zip(_cases(own.pairs), examples.pairs.spans(), strict=True)
    cases = [case._replace(model_span=span) for case, span in both]
    validates = dataset.test is dataset.validation
    found = References(
        own, cases, own.target, split, dataset.description, validates=validates, resampled=examples
    )
    if manifest := dataset.manifest:
        masks = (examples.spec.mask or "the list") if manifest.splits[split][0].mask else ""
        found = dataclasses.replace(found, masks=masks, grouped_by=manifest.grouped_by[split])
    return found.keeping(found.cases, trained_on if split == "train" else "")


def _cases(pairs: Pairs) -> list[Reference]:
    return [
        Reference(case.name, span, entry.group, case.views if case.source_view else None, entry.target)
        if (entry := case.entry)
        else Reference(case.name, span, "")
        for case, span in zip(pairs.cases, pairs.spans(), strict=True)
    ]


def _guess_half(target: str, output_shape: tuple[int, ...]) -> str:
    height, width, _ = read_image(target).shape
    stretch = (width / height) / (output_shape[1] / output_shape[0])
    if width % 2 or not 1.8 < stretch < 2.2:
        return "none"
    log.info(
        "The targets are twice as wide as the outputs: taking them as pairs, with the target on the right. "
        "If not, pass --half=left or --half=none."
    )
    return "right"


def _examples(pairs: Pairs, data_range: DataRange | None) -> Examples:
    return Examples(pairs, DataSettings(), _domain(pairs, 0, None), _domain(pairs, 1, data_range))


def _domain(pairs: Pairs, side: int, data_range: DataRange | None) -> Domain:
    """0 to 255 for 8-bit images; for deeper ones, the least and greatest value in the whole set."""
    channels, dtype = 0, np.dtype(np.uint8)
    for i in range(0, len(pairs), -(-len(pairs) // _SURVEYED)):
        pixels = pairs.read(i)[side]
        channels, dtype = max(channels, pixels.shape[-1]), np.result_type(dtype if i else pixels, pixels)
    if data_range is None and dtype == np.uint8:
        return Domain.eight_bit(channels)
    if data_range is None:
        mine = (present(pairs.read(i)[side]) for i in parallel.host_share(len(pairs)))
        hosts = parallel.gather_objects(
            [(float(pixels.min()), float(pixels.max())) for pixels in mine if pixels.size]
        )
        extremes = [value for host in hosts for both in host for value in both]
        low, high = min(extremes, default=0), max(extremes, default=0)
        data_range = low, high if high > low else low + max(1, abs(low))
    low, high = data_range
    return Domain(channels, dtype.name, known.ANY_IMAGE.name, (low,) * channels, (high,) * channels)
