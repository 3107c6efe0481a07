"""Label maps of the regions that matter. Each value above 0 is a structure."""

import numpy as np
from jaxtyping import Int

from bbdm_jax.data.views import inside
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.formats.scan import Planes, Scan

Labels = Int[np.ndarray, "z h w"]
MAX_LABELS = 200
_LARGEST = 2**24 - 1  # Labels travel with an example in float32.


def labels_of(planes: Planes, scan: Scan) -> Labels:
    """0 is outside every region. A colour's label is minus its 24-bit number, and a grey's is its level."""
    if scan.format is known.LOSSY:
        return inside(planes, scan).astype(np.int32)
    values = np.maximum(np.ma.filled(planes, 0), 0)
    whole = np.rint(values, dtype=np.float64) if values.dtype.kind == "f" else values
    if whole.max() > _LARGEST or (whole is not values and np.abs(whole - values).max() > 0.01):
        raise UserError(
            f"{scan.path} is not a label map: its values are not whole numbers up to {_LARGEST:,}. "
            "Threshold it, or resample it by nearest neighbour."
        )
    labels = whole.astype(np.int32)
    if labels.shape[-1] == 1:
        return labels[..., 0]
    if values.dtype != np.uint8 or labels.shape[-1] != 3 or scan.is_stack:
        raise UserError(
            f"{scan.path} has {labels.shape[-1]} channels. Save a label map as one channel, with a number "
            "for each structure."
        )
    return np.where(np.ptp(labels, axis=-1), -(labels @ [2**16, 2**8, 1]), labels[..., 0]).astype(np.int32)


def present_in(labels: np.ndarray) -> list[int]:
    return np.unique(labels[labels != 0]).astype(int).tolist()


def name_of(label: int) -> str:
    return str(label) if label > 0 else f"#{-label:06x}"


def require_classes(count: int, place: str) -> None:
    """`count` is the number of labels in all the maps at `place`."""
    if not count:
        raise UserError(f"The label maps of {place} are all empty. Give regions values above 0.")
    if count > MAX_LABELS:
        raise UserError(
            f"The label maps of {place} hold {count:,} labels, as if each object had its own. Give each kind "
            f"of structure one label, and use at most {MAX_LABELS}."
        )
