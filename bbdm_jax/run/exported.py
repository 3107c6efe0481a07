"""A trained run as one safetensors file, which translates as its workdir does.

Its tensors are named PART/NAME, for the parts `weights`, `vqgan`, `statistics`, `calibration`,
`familiarity` and `pairs`. Its metadata `bbdm` is JSON: the run's `run.json`, which checkpoint it holds,
and a checksum for each part.
"""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import safetensors
import safetensors.numpy
from etils import epath

from bbdm_jax.config.schema import KEYS
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params, digest
from bbdm_jax.run import calibration
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import files, paths

FORMAT = 2
"""2 added the weights of folds, and the parts `familiarity` and `pairs`."""
_KEY = "bbdm"
_LONGEST_HEADER = 10**8  # Bytes, as safetensors allows.


@dataclass(frozen=True)
class Exported(Run):
    """`path` is the file, and `about` its metadata."""

    about: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def has(self, name: str) -> bool:
        return name in self.about["checksums"]

    def manifest(self) -> None:
        return None

    def has_best(self) -> bool:
        return self.about["checkpoint"] == "best"

    def read(self, name: str) -> Params:
        try:
            arrays = _tensors(self.path, f"{name}/")
        except safetensors.SafetensorError as error:
            raise _damaged(self.path, str(error)) from error
        if _checksum(self.about["run"], arrays) != self.about["checksums"].get(name):
            raise _damaged(self.path, f"the checksum of its {name} differs")
        return arrays

    def trained_weights(self, checkpoint: str = "latest") -> tuple[int, Params]:
        if checkpoint != (own := self.about["checkpoint"]):
            raise UserError(
                f"{self.path} holds only the {own} checkpoint. Leave --checkpoint out, or export the other."
            )
        return self.about["step"], self.read("weights")

    def default_checkpoint(self) -> str:
        return self.about["checkpoint"]

    def folder_for(self, results: str) -> epath.Path:
        return self.path.parent / f"{self.path.stem}-{results}"


def open_trained(place: epath.PathLike) -> Run:
    """The run in a workdir, or in an exported file."""
    path = epath.Path(place)
    if Run.exists(path) or not files.exists(path) or path.is_dir():
        return Run.open(path)
    with paths.open_binary(str(path)) as file:
        about = _about(file)
    if about is None:
        raise UserError(
            f"{path} is damaged, or was not written by `bbdm export`. Give such a file, or a run's folder. "
            "For a checkpoint of the original code, use `bbdm convert`."
        )
    try:
        if about["format"] > FORMAT:
            raise UserError(f"{path} was exported by a later release. Upgrade bbdm-jax.")
        _ = about["checkpoint"], about["step"], about["checksums"]["weights"]
        return Exported(**vars(Run.described_by(about["run"], path)), about=about)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise _damaged(path, repr(error)) from error


def encoded(run: Run, checkpoint: calibration.Checkpoint) -> bytes:
    """The file's content. It names no path, and none of the training pairs."""
    parts = {"weights": checkpoint.weights, **run.codec_weights()._asdict()}
    if checkpoint.calibration:
        parts["calibration"] = calibration.as_arrays({digest("", checkpoint.weights): checkpoint.calibration})
    parts |= {name: run.read(name) for name in ("familiarity", "pairs") if run.has(name)}
    if "pairs" in parts:  # Only the hashes of pixels: a name could be guessed from its hash.
        parts["pairs"]["names"] = np.zeros_like(parts["pairs"]["names"])
    parts = {
        part: {name: np.asarray(array, order="C") for name, array in arrays.items()}
        for part, arrays in parts.items()
        if arrays
    }
    description = _anonymous(run).to_json()
    about = {"format": FORMAT, "run": description, "checkpoint": checkpoint.name, "step": checkpoint.step}
    about["checksums"] = {part: _checksum(description, arrays) for part, arrays in parts.items()}
    tensors = {f"{part}/{name}": array for part, arrays in parts.items() for name, array in arrays.items()}
    return safetensors.numpy.save(tensors, {_KEY: json.dumps(about)})


def _anonymous(run: Run) -> Run:
    changes: dict[str, Any] = {name: "" for name, one in KEYS.items() if one.place}
    changes |= {"vqgan.cache": "", "vqgan.checkpoint": "", "vqgan.finetune": False}
    changes["vqgan.enabled"] = run.vqgan is not None
    if run.settings.data.path or run.settings.data.source:
        changes["data.dataset"] = ""  # Otherwise a preset's dataset would replace the removed paths.
        run = dataclasses.replace(run, calibration_set=())  # File names. A dataset's indices may stay.
    return dataclasses.replace(run.configured(changes), data_identity="", timed=(), folds=())


def _about(file: IO[bytes]) -> Any:
    """Our metadata, from the file's JSON header. The safetensors library reads it only from local files."""
    length = int.from_bytes(file.read(8), "little")
    try:
        return json.loads(json.loads(file.read(length * (length < _LONGEST_HEADER)))["__metadata__"][_KEY])
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def _tensors(path: epath.Path, prefix: str) -> Params:
    if paths.is_remote(path):
        found = safetensors.numpy.load(path.read_bytes())
    else:
        with safetensors.safe_open(str(path), "numpy") as file:
            found = {name: file.get_tensor(name) for name in list(file.keys()) if name.startswith(prefix)}
    return {name.removeprefix(prefix): array for name, array in found.items() if name.startswith(prefix)}


def _checksum(description: dict[str, Any], arrays: Params) -> str:
    layout = {name: [array.dtype.name, array.shape] for name, array in arrays.items()}
    return digest(json.dumps([description, layout], sort_keys=True), arrays)


def _damaged(path: epath.Path, reason: str) -> UserError:
    return UserError(f"{path} is truncated or damaged ({reason}). Copy or export it again.")
