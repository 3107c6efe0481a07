"""The peer of speed.py: diffusers' networks, which match the original's parameter for parameter.

`original` is float32 and eager, and encodes both images at every step. `eager` has cached latents,
channels_last, fused Adam, cuDNN's autotuning, and bfloat16 autocast where there are units for it.
`compiled` adds torch.compile, and `channels_first` is `eager` in PyTorch's usual layout, which some
processors prefer. All hold a copy of the weights for the EMA, but are not charged for updating it.
"""

from collections.abc import Callable
from typing import Any

import torch
from contender import Work, Workload
from diffusers import UNet2DModel, VQModel
from torch import Tensor, nn
from torch.nn import functional

from bbdm_jax.system import cores

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
HAS_BFLOAT16 = torch.cuda.get_device_capability() >= (8, 0) if DEVICE == "cuda" else cores.have_bfloat16()


def _placed(held: nn.Module | Tensor, way: str) -> Any:
    usual = way in ("original", "channels_first")
    return held.to(DEVICE) if usual else held.to(DEVICE, memory_format=torch.channels_last)


def _compiled(function: Any, way: str) -> Any:
    return torch.compile(function) if way == "compiled" else function


def _unet(way: str, widths: tuple[int, ...] = (128, 512, 1024), **changes: int) -> UNet2DModel:
    shape = {"in_channels": 3, "out_channels": 3, "layers_per_block": 2, "attention_head_dim": 64} | changes
    unet = UNet2DModel(
        block_out_channels=widths,
        down_block_types=["ResnetDownsampleBlock2D"] * len(widths),
        up_block_types=["ResnetUpsampleBlock2D"] * len(widths),
        resnet_time_scale_shift="scale_shift",
        attn_norm_num_groups=changes.get("norm_num_groups", 32),
        **shape,
    )
    return _placed(unet, way)


def _f4_unet(way: str, small: bool) -> UNet2DModel:
    return _unet(way, (32, 64), layers_per_block=1) if small else _unet(way)


def _vqgan(way: str, small: bool) -> VQModel:
    vqgan = VQModel(
        down_block_types=["DownEncoderBlock2D"] * 3,
        up_block_types=["UpDecoderBlock2D"] * 3,
        block_out_channels=(32, 32, 64) if small else (128, 256, 512),
        layers_per_block=1 if small else 2,
        num_vq_embeddings=8192,
    )
    return _placed(vqgan.eval().requires_grad_(False), way)


def _images(batch: int, side: int, way: str) -> Tensor:
    return _placed(torch.rand(batch, 3, side, side) * 2 - 1, way)


def _autocast(way: str) -> torch.autocast:
    return torch.autocast(DEVICE, torch.bfloat16, enabled=HAS_BFLOAT16 and way != "original")


def _wait() -> None:
    if DEVICE == "cuda":
        torch.cuda.synchronize()


def _sizes(network: nn.Module) -> dict[str, int]:
    return {"parameters": sum(weight.numel() for weight in network.parameters())}


def _on_bridge(source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    index = torch.randint(1000, (len(target),), device=DEVICE)
    m = ((index + 1) / 1000).view(-1, 1, 1, 1)
    return (1 - m) * target + m * source + (2 * m * (1 - m)).sqrt() * torch.randn_like(target), index


def train(workload: Workload) -> Work:
    way, small, side = workload.way, workload.small, 32 if workload.small else 256
    torch.backends.cudnn.benchmark = way != "original"
    unet, vqgan = _f4_unet(way, small), _vqgan(way, small) if way == "original" else None
    optimizer = torch.optim.Adam(unet.parameters(), 1e-4, fused=None if way == "original" else True)
    unet.ema = [weight.detach().clone() for weight in unet.parameters()]
    pair = [_images(workload.batch, side if vqgan else side // 4, way) for _ in range(2)]
    network = _compiled(unet, way)

    def work() -> None:
        source, target = (vqgan.encode(images).latents for images in pair) if vqgan else pair
        x, index = _on_bridge(source, target)
        with _autocast(way):
            loss = functional.l1_loss(network(x, index).sample.float(), x - target)
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        _wait()

    return work, _sizes(unet)


def translate(workload: Workload) -> Work:
    way, small, steps = workload.way, workload.small, workload.steps
    torch.backends.cudnn.benchmark = way != "original"
    unet, vqgan = _f4_unet(way, small).eval(), _vqgan(way, small)
    sources = _images(workload.batch, 32 if small else 256, way)
    indices = 1000 * torch.arange(steps + 1, device=DEVICE)[:, None] // steps - 1  # No copy inside the loop.
    network, encode, decode = (_compiled(part, way) for part in (unet, vqgan.encode, vqgan.decode))

    @torch.no_grad()
    def work() -> None:
        with _autocast(way):
            x = encode(sources).latents.float()
            for k in range(steps, 0, -1):
                kept = (k - 1) / k
                target = x - network(x, indices[k]).sample
                x = kept * x + (1 - kept) * target + (2 * kept / steps) ** 0.5 * torch.randn_like(x)
            decode(x).sample.cpu()

    return work, _sizes(unet)


def _perceptual() -> Callable[[Tensor, Tensor], Tensor]:
    """The work of AlexNet LPIPS, on random weights."""
    shapes = (
        (3, 64, 11, 4, 2),
        (64, 192, 5, 1, 2),
        (192, 384, 3, 1, 1),
        (384, 256, 3, 1, 1),
        (256, 256, 3, 1, 1),
    )
    layers = nn.ModuleList(nn.Conv2d(*shape) for shape in shapes).requires_grad_(False).to(DEVICE)

    def loss(a: Tensor, b: Tensor) -> Tensor:
        total = 0
        for depth, layer in enumerate(layers):
            a, b = layer(a).relu(), layer(b).relu()
            total = total + (functional.normalize(a) - functional.normalize(b)).square().mean()
            if depth < 2:
                a, b = functional.max_pool2d(a, 3, 2), functional.max_pool2d(b, 3, 2)
        return total

    return loss


@torch.no_grad()
def _muon_step(momenta: dict[Tensor, Tensor]) -> None:
    for weight, momentum in momenta.items():
        x = weight.grad.lerp(momentum.lerp_(weight.grad, 0.05), 0.95).flatten(1)
        x = x / (x.norm() + 1e-8)
        for _ in range(5):
            gram = x @ x.T
            x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
        weight.sub_(x.reshape(weight.shape), alpha=1e-3)


def small_pixel(workload: Workload) -> Work:
    """With the preset's loss and optimizer too."""
    way, batch = workload.way, workload.batch
    torch.backends.cudnn.benchmark = True
    shape = {"in_channels": 24, "out_channels": 12, "layers_per_block": 1, "attention_head_dim": 32}
    unet = _unet(way, (32, 64, 64), norm_num_groups=8, **shape)
    hidden = [
        w for name, w in unet.named_parameters() if w.shape[2:] == (3, 3) and not name.startswith("conv_")
    ]
    momenta = {weight: torch.zeros_like(weight) for weight in hidden}
    others = [weight for weight in unet.parameters() if weight not in momenta]
    optimizer = torch.optim.Adam(others, 1e-4, fused=True)
    source, target, perceptual = _images(batch, 64, way), _images(batch, 64, way), _perceptual()

    def loss(x: Tensor, index: Tensor) -> Tensor:
        patches = functional.pixel_unshuffle(torch.cat([x, source], 1), 2)
        with _autocast(way):
            predicted = functional.pixel_shuffle(unet(patches, index).sample, 2).float()
            return functional.mse_loss(predicted, target) + perceptual(predicted, target)

    loss = _compiled(loss, way)

    def work() -> None:
        loss(*_on_bridge(source, target)).backward()
        optimizer.step()
        _muon_step(momenta)
        unet.zero_grad()
        _wait()

    return work, _sizes(unet)


def device() -> tuple[str, int | None]:
    return (
        (torch.cuda.get_device_name(), torch.cuda.max_memory_allocated()) if DEVICE == "cuda" else ("", None)
    )
