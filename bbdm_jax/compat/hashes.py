"""The texts that released versions hashed. Every name is spelt out, so renaming code cannot change them."""

from typing import Any

_UNET = (
    "channels context_channels context_projection width multipliers blocks attention head_channels groups "
    "patch init remat"
)
_VQGAN = "channels width multipliers blocks attention encoder_channels latent_channels codes groups patch"


def model_text(method: Any) -> str:
    """What the output folders of a legacy run record of its `Method`."""
    codec, settings = method.codec, method.settings
    bridge = _call("Bridge", method.bridge, "steps variance schedule objective spread detail")
    unet = _call("CascadeSpec" if method.has_interval else "UNetSpec", method.networks, _UNET)
    vqgan = codec.vqgan and _call("VQGANSpec", codec.vqgan, _VQGAN)
    sample = {
        name: getattr(settings.sample, name) for name in ("carry_above", "clip", "eta", "grid", "steps")
    }
    return (
        f"(Model(bridge={bridge}, unet={unet}, "
        f"codec=Codec(vqgan={vqgan}, before_quant_conv={codec.before_quant_conv}, dtype={codec.dtype!r}), "
        f"source_input={settings.model.source!r}, clip={method.clips}), {sample})"
    )


def codec_text(codec: Any) -> str:
    """What names a latent cache of format 1, beside the VQGAN's weights."""
    return str(
        (tuple(getattr(codec.vqgan, name) for name in _VQGAN.split()), codec.before_quant_conv, codec.dtype)
    )


def reading_text(reading: Any, orientation: str, part: int) -> str:
    """What the fingerprint of a split's files records of how they are read."""
    how = (reading.version, reading.axes, reading.nodata), orientation, part
    return str(how) if reading.version > 1 else ""


def _call(name: str, values: Any, fields: str) -> str:
    return f"{name}({', '.join(f'{field}={getattr(values, field)!r}' for field in fields.split())})"
