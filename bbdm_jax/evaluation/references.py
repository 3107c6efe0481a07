"""Where targets come from: a run's held-out split, a dataset, or a bare folder of images."""

import dataclasses
import posixpath
from itertools import chain

import numpy as np

from bbdm_jax.config.places import Places
from bbdm_jax.config.schema import DataSettings, Settings
from bbdm_jax.data import folds, upscale_plan
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.file_cases import Access, file_pairs
from bbdm_jax.data.grids import AS_STORED
from bbdm_jax.data.manifest import ALL, HELD_OUT, Entry, Manifest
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

NO_OWN_REGIONS = "The run's label maps do not cover these cases, so no region is scored. Pass --regions."
_SURVEYED = 8  # Pairs read to learn the channels and the number type.


def of_run(run: Run, data: Places, data_range: DataRange | None, split: str = "auto") -> References:
    """A `split` of `data`, or else of the run's own pairs. The range defaults to the run's scaling."""
    if split == "folds" and not (run.folds and run.is_own(data)):
        raise UserError(
            "--split=folds needs the workdir of a run with train.folds, and takes that run's own pairs. "
            "Give one, and leave --data out."
        )
    try:
        dataset, examples = run.held_out(data, split.replace("folds", "train"))
    except UserError as error:
        if data.names_pairs:
            raise
        raise UserError(f"{error}\nThat is the data of {run.path}. Name other pairs with --data.") from error
    found = _held_out(dataset, examples)
    found = (
        _out_of_fold(found, run, dataset)
        if split == "folds"
        else _with_caution(found, run, data, dataset, split)
    )
    if run.settings.data.regions and run.is_own(data) and not data.regions:
        found = _with_own_regions(found, run)
    return in_range(found, run.target, data_range)


def in_range(references: References, target: Domain, data_range: DataRange | None) -> References:
    """With the targets normalised as a run's are, and in its range unless another is given."""
    low, high = ((end,) * target.channels for end in data_range) if data_range else (target.low, target.high)
    examples = dataclasses.replace(references.examples, target=target)
    return dataclasses.replace(
        references, examples=examples, scale=dataclasses.replace(target, low=low, high=high)
    )


def of_dataset(
    data: Places, reverse: bool, data_range: DataRange | None, split: str = "held_out"
) -> References:
    """A `split` of pairs in any layout that training reads. `auto` is all of them if they have no splits."""
    changes = data.changes() | {"data.reverse": reverse, "data.spacing": "none"}

    def whole(manifest: Manifest) -> bool:
        return split == "all" or (split == "auto" and manifest.is_unsplit)

    dataset = open_dataset(Settings().changed(changes).data, cut=False, whole=whole)
    examples = _examples(dataset.test, data_range)
    return _held_out(dataset, dataclasses.replace(examples, spec=DataSettings(regions=data.regions)))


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
    spec = upscale_plan.planned(entries, DataSettings(orientation=AS_STORED), first.is_stack, half != "none")
    access = Access(stack=first.is_stack, upscale=spec.upscale_factors)
    pairs = file_pairs(entries, dataclasses.replace(access, target_half=None if half == "none" else half))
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


def _out_of_fold(found: References, run: Run, dataset: Dataset) -> References:
    of_key = folds.fold_by_key(folds.assign(dataset.train.cases, len(run.folds), run.folds))
    cases = [
        one._replace(fold=of_key[case.key])
        for one, case in zip(found.cases, dataset.train.cases, strict=True)
    ]
    note = "The interval was calibrated on these same errors, so its coverage here tests nothing."
    found = dataclasses.replace(found, split="folds", notes=(note,) * run.method.has_interval)
    return found.keeping(sorted(cases, key=lambda one: one.fold or 0))


def _with_caution(found: References, run: Run, data: Places, dataset: Dataset, split: str) -> References:
    """With a note if the run has trained on these cases, or if more of them might have been scored."""
    if not (manifest := dataset.manifest):
        return found
    if split == "all" and (run.is_own(data) or run.has_seen(manifest, found.examples.spec)):
        return found.keeping(found.cases, "These cases include the run's training pairs, which flatters it.")
    if split == "auto" and found.split == HELD_OUT and not run.is_own(data):
        note = (
            f"Only the held-out {len(found):,} of {len(found) + len(dataset.train.cases):,} cases are "
            "scored, as the run may have trained on the others. If it has not, pass --split=all."
        )
        return found.keeping(found.cases, note)
    return found


def _with_own_regions(found: References, run: Run) -> References:
    """With the label maps that training found, if every case still has one."""
    entries = chain(*stored.splits.values()) if (stored := run.manifest()) else ()
    maps = {entry.target: entry.regions for entry in entries}
    cases = [one._replace(regions=maps.get(one.target_file, "")) for one in found.cases]
    if all(one.regions and known.is_scan(one.regions) for one in cases):
        return found.keeping(cases)
    return found.keeping(found.cases, NO_OWN_REGIONS)


def _held_out(dataset: Dataset, examples: Examples) -> References:
    split, trained_on = dataset.test_split, "Nothing is held out, so these are scores on the training pairs."
    own = dataclasses.replace(examples, pairs=examples.pairs.on_own_grids())
    both = zip(_cases(own.pairs, bool(examples.spec.regions)), examples.pairs.spans(), strict=True)
    cases = [case._replace(model_span=span) for case, span in both]
    validates = dataset.test is dataset.validation
    found = References(
        own, cases, own.target, split, dataset.description, validates=validates, resampled=examples
    )
    if manifest := dataset.manifest:
        masks = (examples.spec.mask or "the list") if manifest.splits[split][0].mask else ""
        found = dataclasses.replace(found, masks=masks, grouped_by=manifest.grouped_by[split])
        if manifest.question and split == ALL:
            found = found.keeping(cases, manifest.question.replace("--config.data.group", "--group"))
    return found.keeping(found.cases, trained_on if split == "train" else "")


def _cases(pairs: Pairs, listed_regions: bool = False) -> list[Reference]:
    return [
        Reference(
            case.name, span, entry.group, case.views if case.source_view else None, entry.target
        )._replace(regions=entry.regions * listed_regions)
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
