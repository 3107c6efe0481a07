"""Where targets come from: a run's held-out split, a dataset, or a bare folder of images."""

import dataclasses
import logging
import posixpath

import numpy as np
from etils import epath

from bbdm_jax import parallel
from bbdm_jax.data import images, matching, paths
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.file_pairs import Entry, FilePairs, VolumePairs
from bbdm_jax.data.pairs import Dataset, Pairs, open_dataset
from bbdm_jax.data.spec import DataSpec
from bbdm_jax.errors import UserError
from bbdm_jax.evaluation.subjects import References
from bbdm_jax.run import Run

DataRange = tuple[float, float]

_SURVEYED = 8  # Pairs read to learn the channels and the number type.

log = logging.getLogger("bbdm")


def of_run(run: Run, data: str = "") -> References:
    """The held-out split of `data`, or else of the run's own data, in the run's value scaling."""
    spec = dataclasses.replace(run.data, path=data) if data else run.data
    try:
        dataset = open_dataset(spec)
    except UserError as error:
        if data:
            raise
        raise UserError(f"{error}\nThat is the data of {run.path}. Name other pairs with --data.") from error
    return _held_out(dataset, Examples(dataset.test, spec, run.source, run.target))


def of_dataset(data: str, reverse: bool, data_range: DataRange | None) -> References:
    """The held-out split of pairs in any layout that training reads."""
    dataset = open_dataset(DataSpec(path=data, reverse=reverse))
    return _held_out(dataset, _examples(dataset.test, data_range))


def of_folder(
    targets: str, sources: str, half: str, output_shape: tuple[int, ...], data_range: DataRange | None
) -> References:
    """Every image in `targets`. `half` is where the target is in each: auto, left, right or none."""
    files = files_by_name(targets, "--targets")
    volumes = images.file_format(first := next(iter(files.values()))) == "nifti"
    if half == "auto":
        half = "none" if volumes or sources else _guess_half(first, output_shape)
    if half != "none" and (volumes or sources):
        raise UserError(f"--half={half} is for side-by-side images, which hold their sources. Leave it out.")
    source_files = files_by_name(sources, "--sources") if sources else files
    if missing := [name for name in files if name not in source_files]:
        raise UserError(f"{sources} has no source for these targets. Add them:{paths.listed(missing)}")
    entries = [Entry(name, name, source_files[name], file) for name, file in files.items()]
    pairs = VolumePairs(entries) if volumes else FilePairs(entries, None if half == "none" else half)
    folder = paths.absolute(targets)
    return References(
        _examples(pairs, data_range),
        range(len(pairs)),
        split=posixpath.basename(folder),
        description=folder if half == "none" else f"{folder} ({half} halves)",
        has_sources=bool(sources) or half != "none",
    )


def files_by_name(folder: str, flag: str) -> dict[str, str]:
    """The images under `folder`, by relative path without the extension."""
    folder = paths.absolute(folder)
    if not epath.Path(folder).is_dir():
        raise UserError(f"{folder} is not a folder. Pass {flag} a folder of images.")
    files = images.list_images(folder)
    if not files:
        raise UserError(f"{folder} holds no images. Pass {flag} a folder of {images.FORMATS} files.")
    names = matching.unique_stems(folder, files)
    return {name: f"{folder}/{file}" for name, file in zip(names, files, strict=True)}


def _held_out(dataset: Dataset, examples: Examples) -> References:
    if dataset.test_split == "train":
        log.warning("Nothing is held out, so these are scores on the training pairs.")
    return References(examples, range(len(examples)), dataset.test_split, dataset.description)


def _guess_half(target: str, output_shape: tuple[int, ...]) -> str:
    height, width, _ = images.read_image(target).shape
    stretch = (width / height) / (output_shape[1] / output_shape[0])
    if width % 2 or not 1.8 < stretch < 2.2:
        return "none"
    log.info(
        "The targets are twice as wide as the outputs: taking them as pairs, with the target on the right. "
        "If not, pass --half=left or --half=none."
    )
    return "right"


def _examples(pairs: Pairs, data_range: DataRange | None) -> Examples:
    return Examples(pairs, DataSpec(), _domain(pairs, 0, None), _domain(pairs, 1, data_range))


def _domain(pairs: Pairs, side: int, data_range: DataRange | None) -> Domain:
    """0 to 255 for 8-bit images; for deeper ones, the least and greatest value in the whole set."""
    channels, dtype = 0, np.dtype(np.uint8)
    for i in range(0, len(pairs), -(-len(pairs) // _SURVEYED)):
        pixels = pairs.read(i)[side]
        channels, dtype = max(channels, pixels.shape[-1]), np.result_type(dtype if i else pixels, pixels)
    if data_range is None and dtype == np.uint8:
        return Domain.eight_bit(channels)
    if data_range is None:
        mine = (pairs.read(i)[side] for i in parallel.host_share(len(pairs)))
        hosts = parallel.gather_objects([(float(pixels.min()), float(pixels.max())) for pixels in mine])
        extremes = [value for host in hosts for both in host for value in both]
        low, high = min(extremes), max(extremes)
        data_range = low, high if high > low else low + max(1, abs(low))
    return Domain(channels, dtype.name, "tiff", (data_range[0],) * channels, (data_range[1],) * channels)
