"""Kill a latent run with SIGKILL at random moments, and compare its end with an undisturbed run's.

    python benchmarks/survive.py [--kills=20] [--seed=0]

The kills are spread over start-up, the VQGAN's steps and saves, the building of the latent cache, and the
bridge's steps and saves. It exits with 1 unless every array is the same, bit for bit.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from etils import epath

from bbdm_jax.run import checkpoints
from bbdm_jax.system import files

MOMENTS = ("VQGAN save", "latent cache", "bridge save", "bridge step", "VQGAN step", "start-up")
CHECKPOINT_EVERY = 4
SHAPES = "data.dataset=shapes"
# XLA aborts at a flag that it does not know, so this one is given only to the release that is known to.
_OLD_EMITTERS = "--xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
QUICK_COMPILING = {
    "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', _OLD_EMITTERS)} --xla_backend_optimization_level=0".strip()
}
TINY = (
    "data.size=8 model.width=8 model.multipliers=1 model.patch=1 model.groups=2 "
    "vqgan.enabled=true vqgan.width=8 vqgan.multipliers=1 vqgan.groups=2 vqgan.codes=16 vqgan.perceptual=0 "
    "vqgan.adversarial=0 optimizer.name=adam optimizer.warmup=0 optimizer.schedule=plateau "
    "plateau.patience=2 plateau.cooldown=4 train.previews=false train.log_every=1 "
    f"train.checkpoint_every={CHECKPOINT_EVERY}"
)


def start(workdir: Path, steps: int, data: str) -> subprocess.Popen[bytes]:
    """`data` is the config key that names the pairs, with its value."""
    keys = [*TINY.split(), data, f"vqgan.cache={workdir}/latents"]
    keys += [f"train.steps={steps}", f"vqgan.steps={steps}"]
    environment = os.environ | QUICK_COMPILING | {"JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, "-m", "bbdm_jax", "train", f"--workdir={workdir}"]
    command += [f"--config.{key}" for key in keys]
    with open(f"{workdir}.log", "wb") as log:
        return subprocess.Popen(command, env=environment, stdout=log, stderr=log)


def finish(workdir: Path, steps: int, data: str = SHAPES) -> None:
    if start(workdir, steps, data).wait():
        raise RuntimeError(Path(f"{workdir}.log").read_text())


def logged(folder: Path) -> list[dict[str, float]]:
    path = folder / "metrics.jsonl"
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def trigger(moment: str, step: int, workdir: Path, rng: random.Random) -> Callable[[], bool]:
    """Whether the trainer that starts now has come to this moment, at or after `step`."""
    began, delay = time.time(), rng.uniform(0.5, 4)

    def fresh(folder: Path, pattern: str) -> bool:
        try:
            return any(path.stat().st_mtime > began for path in folder.glob(pattern))
        except FileNotFoundError:  # Renamed while we looked.
            return False

    if moment == "start-up":
        return lambda: time.time() > began + delay or fresh(workdir, "run.json")
    if moment == "latent cache":
        return lambda: fresh(workdir, "latents/*/.*.partial") or fresh(workdir, "metrics.jsonl")
    folder = workdir / "vqgan" if moment.startswith("VQGAN") else workdir
    beyond = (lambda: fresh(workdir, "metrics.jsonl")) if moment.startswith("VQGAN") else (lambda: False)

    def reached() -> bool:
        training = fresh(folder, "metrics.jsonl") and len(logged(folder)) >= step
        return beyond() or (training and (moment.endswith("step") or fresh(folder, "checkpoints/*tmp*")))

    return reached


def kill_repeatedly(workdir: Path, steps: int, kills: int, rng: random.Random, data: str = SHAPES) -> int:
    """Returns how many kills found the trainer still running."""
    moments = [(MOMENTS[k % len(MOMENTS)], rng.randint(1, steps - CHECKPOINT_EVERY)) for k in range(kills)]
    stage = {"VQGAN": 0, "latent": 1, "bridge": 2}
    moments.sort(key=lambda m: (stage.get(m[0].split()[0], rng.randrange(3)), m[1]))
    landed = 0
    for moment, step in moments:
        reached, trainer = trigger(moment, step, workdir, rng), start(workdir, steps, data)
        while trainer.poll() is None and not reached():
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.03))
        trainer.kill()
        if trainer.wait() > 0:
            raise RuntimeError(Path(f"{workdir}.log").read_text())
        landed += trainer.returncode < 0
        progress = f"VQGAN at {len(logged(workdir / 'vqgan'))}, bridge at {len(logged(workdir))}"
        print(f"{moment:<13} {progress}; cut short: {', '.join(leftovers(workdir)) or 'no file'}", flush=True)
    return landed


def leftovers(workdir: Path) -> list[str]:
    found = [*workdir.rglob("*.partial"), *workdir.glob("*/*-tmp*"), *workdir.glob("vqgan/*/*-tmp*")]
    return sorted({f"{path.parent.name[:11]}/{path.name}" for path in found})


def outcome(workdir: Path) -> dict[str, object]:
    """All that must not depend on the kills."""
    found: dict[str, object] = {}
    for name in ("checkpoints", "best", "vqgan/checkpoints"):
        found[name], arrays = checkpoints.read_newest(epath.Path(workdir / name)) or (None, {})
        found |= {f"{name}/{key}": array.tobytes() for key, array in arrays.items()}
    for name in ("vqgan.npz", "statistics.npz"):
        found |= {
            f"{name}/{k}": a.tobytes() for k, a in files.read_arrays(epath.Path(workdir / name)).items()
        }
    for name in (".", "vqgan"):
        found[f"{name}/metrics.jsonl"] = [(line["step"], line["loss"]) for line in logged(workdir / name)]
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--steps", type=int, default=40, help="of each stage")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        calm, killed = Path(root, "calm"), Path(root, "killed")
        finish(calm, args.steps)
        landed = kill_repeatedly(killed, args.steps, args.kills, random.Random(args.seed))
        finish(killed, args.steps)
        wanted, found = outcome(calm), outcome(killed)
        problems = [f"{key} differs" for key in wanted if found.get(key) != wanted[key]]
        problems += [f"{name} was left behind" for name in leftovers(killed)]
        for folder in (killed, killed / "vqgan"):
            if [line["step"] for line in logged(folder)] != list(range(1, args.steps + 1)):
                problems.append(f"{folder.name}/metrics.jsonl does not hold each step once")
    print(
        f"{landed} kills; {len(wanted)} arrays and logs compared; {len(problems)} problems",
        *problems,
        sep="\n",
    )
    return int(bool(problems) or landed < args.kills)


if __name__ == "__main__":
    sys.exit(main())
