"""What the user asked of the data: the `data` section of a config."""

import re
from dataclasses import dataclass

from bbdm_jax.errors import UserError

_CHOICES = {
    "task": ("pairs", "colorization", "inpainting"),
    "layout": ("auto", "side_by_side", "photos"),
    "fit": ("auto", "resize", "crop"),
    "labels": ("none", "source", "target", "both"),
}


@dataclass(frozen=True)
class DataSpec:
    """Mirrors `config.data` one to one; docs/data.md describes each key."""

    path: str = ""
    source: str = ""
    target: str = ""
    dataset: str = ""
    source_feature: str = "source"
    target_feature: str = "target"
    manual_dir: str = ""
    task: str = "pairs"
    layout: str = "auto"
    size: str = "auto"
    fit: str = "auto"
    reverse: bool = False
    flip: bool = True
    labels: str = "none"
    holdout: float = 0.1
    crops: int = 16

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if getattr(self, key) not in choices:
                raise UserError(f"data.{key} is {getattr(self, key)!r}. Use one of: {', '.join(choices)}.")
        if self.size != "auto":
            parse_size(self.size)
        if not 0 <= self.holdout < 1:
            raise UserError(f"data.holdout is {self.holdout}. Use a fraction from 0 to below 1, such as 0.1.")
        if self.crops < 1:
            raise UserError(f"data.crops is {self.crops}. Use 1 or more.")


def parse_size(text: str | int) -> tuple[int, int]:
    """Height and width from "64" or "64x96"."""
    match = re.fullmatch(r"\s*([1-9]\d*)\s*(?:[xX\u00d7]\s*([1-9]\d*)\s*)?", str(text))
    if not match:
        raise UserError(f"data.size is {text!r}. Write one number (64), or height x width (64x96).")
    return int(match[1]), int(match[2] or match[1])
