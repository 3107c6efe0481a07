"""Refuses, before anything is compiled, a shape whose attention layers cannot fit in memory.

Plain attention holds matrices of positions x positions scores, so its memory grows with the fourth power of a
patch's side. A CPU process that runs out of memory is killed without a message.
"""

import math
from collections.abc import Sequence

import jaxlib.version
from jax.sharding import Mesh

from bbdm_jax.errors import UserError
from bbdm_jax.networks.attention import AttentionShape, fused_on
from bbdm_jax.networks.params import count, shapes
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import costs, parallel

_CPU_COPIES = (3, 3.6, 3.5) if jaxlib.version.__version_info__ < (0, 12) else (1, 2.1, 1.5)
"""The fewest score matrices that XLA holds at once on a CPU, by its own memory analysis.

In order: copies of the largest layer's in inference, of the largest's in training, and of every layer's in
training.
"""


def require_training_fits(run: Run) -> None:
    """Check each network that the run trains, and the VQGAN that encodes its pairs."""
    settings, train = run.settings, run.settings.train
    rows = train.batch_size // train.accumulate
    if run.vqgan:
        layers = run.vqgan.attention_layers(settings.data.shape)
        if settings.vqgan.trained_here and (settings.vqgan.only or not run.has("vqgan")):
            mesh = parallel.training_mesh(count(shapes(run.vqgan)), rows)
            _require(run, "vqgan", layers, rows, mesh, passes=1)
        _require(run, "vqgan", layers, (mesh := parallel.local_mesh()).size, mesh)
    if not settings.vqgan.only:
        mesh = parallel.training_mesh(count(shapes(run.method.networks)), rows)
        _require(run, "model", _unet_layers(run), rows, mesh, run.method.passes, recomputed=train.remat)


def require_translation_fits(run: Run, rows: int, mesh: Mesh, *, unet: bool) -> None:
    """Check one call of the U-Net, or else of the VQGAN, on `rows` images."""
    if unet:
        _require(run, "model", _unet_layers(run), rows, mesh)
    elif run.vqgan:
        _require(run, "vqgan", run.vqgan.attention_layers(run.settings.data.shape), rows, mesh)


def min_bytes(layers: Sequence[AttentionShape], platform: str, passes: float, recomputed: bool) -> float:
    """A lower bound on the memory that one image's float32 scores take.

    `passes` through the layers are differentiated, and are 0 in inference. A GPU must hold the largest
    layer's scores, and in training their gradient too.
    """
    scores = [4 * layer.heads * layer.length**2 for layer in layers]
    inference, training, saved = _CPU_COPIES if platform == "cpu" else (1, 2, 0)
    largest = max(scores, default=0) * (training if passes else inference)
    return largest if recomputed else max(largest, saved * passes * sum(scores))


def _unet_layers(run: Run) -> list[AttentionShape]:
    size = [math.ceil(n / run.method.codec.factor) for n in run.method.patch]
    return run.method.networks.attention_layers(size)


def _require(
    run: Run,
    section: str,
    layers: list[AttentionShape],
    rows: int,
    mesh: Mesh,
    passes: float = 0,
    recomputed: bool = False,
) -> None:
    """Raise if the layers cannot fit `rows` images on the mesh. `section` is the network's config section."""
    platform, dtype = parallel.platform(mesh), run.method.codec.dtype
    if platform == "tpu":  # Its compiler refuses what cannot fit, and may recompute to make it fit.
        return
    plain = [layer for layer in layers if platform == "cpu" or "cuda" not in fused_on(layer, dtype)]
    needed = min_bytes(plain, platform, passes, recomputed) * rows / mesh.size
    if needed <= (capacity := costs.capacity_of(mesh.local_devices)):
        return
    sharing = len(mesh.local_devices) if platform == "cpu" else 1
    longest = max(layer.length for layer in plain)
    if passes:
        change = f"Take the finest level out of {section}.attention"
        change = change if longest > layers[0].length else f"Add a level to {section}.multipliers"
        cure = f"{change}, or raise train.accumulate, or lower data.size (data.fit=crop keeps the detail)"
    elif rows > mesh.size:
        cure = "Lower --batch_size"
    else:
        cure = "Use a device with more memory, or train with a smaller data.size"
    network = "U-Net" if section == "model" else "VQGAN"
    raise UserError(
        f"At data.size={run.settings.data.size}, the {network} attends over {longest:,} positions. "
        f"For {rows} image(s) that takes at least {needed * sharing / 2**30:.1f} GiB, "
        f"and the {platform.upper()} has {capacity * sharing / 2**30:.1f} GiB. {cure}."
    )
