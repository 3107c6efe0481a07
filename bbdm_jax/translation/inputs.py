"""What a sampling job translates: the user's source files, or a dataset's held-out split."""

import functools
import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from etils import epath

from bbdm_jax.data.examples import prepare_source
from bbdm_jax.data.pairing import matching
from bbdm_jax.data.pairing.file_pairs import FilePairs
from bbdm_jax.data.tasks import Image
from bbdm_jax.errors import UserError, log
from bbdm_jax.formats import known
from bbdm_jax.formats.format import Geometry
from bbdm_jax.formats.scan import Scan
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import paths


@dataclass(frozen=True)
class Input:
    """One image or volume. `read` gives its slices as the model takes them.

    `origin` is the file that it is read from, or the name of a dataset, which has no `scan`.
    """

    name: str
    origin: str
    read: Callable[[], list[Image]]
    scan: Scan | None = None

    @property
    def geometry(self) -> Geometry | None:
        return self.scan.header.geometry if self.scan else None

    def slice_name(self, index: int) -> str:
        """The name that the slice's noise is drawn from."""
        return self.scan.slice_name(self.name, index) if self.scan else self.name


def file_inputs(run: Run, path: str) -> tuple[list[Input], list[str]]:
    """The inputs that a file or a folder holds, and their files."""
    path = paths.absolute(path)
    if epath.Path(path).is_dir():
        files = matching.files_by_name(path, "--input")
    elif paths.exists(path):
        files = {known.stem(posixpath.basename(path)): path}
    else:
        raise UserError(f"{path} does not exist. Pass --input a source image, or a folder of them.")

    def read(scan: Scan) -> list[Image]:
        return [prepare_source(pixels, scan.path, run.settings.data, run.source) for pixels in scan.planes()]

    scans = {name: Scan(file) for name, file in files.items()}
    inputs = [Input(name, paths.resolve(s.path), functools.partial(read, s), s) for name, s in scans.items()]
    return inputs, list(files.values())


def held_out_inputs(run: Run, data: str) -> tuple[list[Input], list[str]]:
    """The sources of the test split of `data`, or else of the run's data; and the files of every split."""
    try:
        dataset, examples = run.held_out(data)
    except UserError as error:
        hint = "" if data else "\nThat is the run's own data."
        raise UserError(f"{error}{hint} To translate source images alone, pass --input.") from error
    log.info("Translating the %s split of %s", dataset.test_split, dataset.description)
    pairs = dataset.test

    def reader(span: Sequence[int]) -> Callable[[], list[Image]]:
        return lambda: [examples.load_whole(i)[0] for i in span]

    if not isinstance(pairs, FilePairs):
        return [Input(pairs.name(i), examples.spec.dataset, reader([i])) for i in range(len(pairs))], []
    inputs = [Input(name, paths.resolve(s.path), reader(span), s) for name, span, s in pairs.wholes()]
    splits = [one for one in (dataset.train, dataset.validation, pairs) if isinstance(one, FilePairs)]
    return inputs, [file for one in splits for entry in one.entries for file in (entry.source, entry.target)]
