"""The workdir: everything a model needs to translate, and to carry on training.

run.json        format version, resolved config, value scaling, the VQGAN's shape
vqgan.npz       the frozen VQGAN           statistics.npz   latent means and deviations
initial.npz     weights to start from: a converted checkpoint's, or a student's teacher's
checkpoints/    the newest training states best/            the weights with the lowest validation loss
"""

import dataclasses
import json
import os
import zipfile
from dataclasses import dataclass
from typing import Any

from etils import epath
from ml_collections import ConfigDict

from bbdm_jax import checkpoints, files, specs
from bbdm_jax import config as configs
from bbdm_jax.data.domain import Domain
from bbdm_jax.data.spec import DataSpec
from bbdm_jax.errors import UserError
from bbdm_jax.model import CodecWeights, Model
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.vqgan import VQGANSpec

FORMAT = 1
MANIFEST = "run.json"
RUNS = "runs"


@dataclass(frozen=True)
class Run:
    """A workdir's description. `data_identity` recognises the training pairs; it is empty before training."""

    path: epath.Path
    config: ConfigDict
    source: Domain
    target: Domain
    vqgan: VQGANSpec | None = None
    data_identity: str = ""

    @staticmethod
    def exists(workdir: epath.PathLike) -> bool:
        return (epath.Path(workdir) / MANIFEST).exists()

    @classmethod
    def open(cls, workdir: epath.PathLike) -> "Run":
        path = epath.Path(workdir)
        if not cls.exists(path):
            raise UserError(f"{path} is not a run: it has no {MANIFEST}. Give the workdir of a training run.")
        try:
            stored = json.loads((path / MANIFEST).read_text())
            if stored["format"] > FORMAT:
                raise UserError(
                    f"{path} has format {stored['format']}, and this release reads up to {FORMAT}. "
                    "Upgrade bbdm-jax."
                )
            shape: dict[str, Any] = {
                key: tuple(v) if isinstance(v, list) else v for key, v in (stored["vqgan"] or {}).items()
            }
            vqgan = VQGANSpec(**shape) if shape else None
            source, target = Domain.from_json(stored["source"]), Domain.from_json(stored["target"])
            return cls(
                path, configs.from_dict(stored["config"]), source, target, vqgan, stored["data_identity"]
            )
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise UserError(f"{path / MANIFEST} is damaged ({error!r}). Restore it from a copy.") from error

    def save(self) -> None:
        """Write the manifest. Whoever makes a run from given weights saves those first."""
        manifest = {
            "format": FORMAT,
            "config": self.config.to_dict(),
            "source": self.source.to_json(),
            "target": self.target.to_json(),
            "vqgan": self.vqgan and dataclasses.asdict(self.vqgan),
            "data_identity": self.data_identity,
        }
        files.write_text(self.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")

    @property
    def data(self) -> DataSpec:
        return specs.data_spec(self.config)

    @property
    def model(self) -> Model:
        return specs.model_spec(self.config, self.source.channels, self.target.channels, self.vqgan)

    def configured(self, values: dict[str, Any]) -> "Run":
        """This run with some config keys changed, in memory only."""
        return dataclasses.replace(self, config=configs.override(self.config, values))

    def has(self, name: str) -> bool:
        return (self.path / f"{name}.npz").exists()

    def has_weights(self) -> bool:
        """Whether anything here would be lost by starting afresh."""
        saved = (checkpoints.steps(folder / "checkpoints") for folder in (self.path, self.path / "vqgan"))
        return self.has("initial") or (self.has("vqgan") and not self.config.vqgan.checkpoint) or any(saved)

    def write(self, name: str, arrays: Params) -> None:
        """Store `vqgan`, `statistics` or `initial`."""
        files.write_arrays(self.path / f"{name}.npz", arrays)

    def read(self, name: str) -> Params:
        file = self.path / f"{name}.npz"
        if not file.exists():
            raise UserError(f"{file} is missing. Finish the run's training, or copy the whole workdir.")
        try:
            return files.read_arrays(file)
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise UserError(f"{file} is damaged ({error}). Restore it from a copy.") from error

    def codec_weights(self) -> CodecWeights:
        if self.vqgan is None:
            return CodecWeights({}, {})
        return CodecWeights(
            self.read("vqgan"), self.read("statistics") if self.config.vqgan.normalize else {}
        )


def latest_workdir() -> epath.Path:
    """The run under runs/ that was trained or made last."""

    def touched(workdir: epath.Path) -> float:
        marks = (workdir / MANIFEST, workdir / "metrics.jsonl")
        return max(os.path.getmtime(mark) for mark in marks if mark.exists())

    workdirs = [manifest.parent for manifest in epath.Path(RUNS).glob(f"*/{MANIFEST}")]
    if not workdirs:
        raise UserError(f"There is no run under {RUNS}/. Train one first, or name one with --workdir=DIR.")
    return max(workdirs, key=touched)
