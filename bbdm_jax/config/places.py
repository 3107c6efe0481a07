"""The flags that say where the pairs are, and the config keys that they set."""

from typing import NamedTuple


class Places(NamedTuple):
    """`--data`, `--source`, `--target`, `--mask` and `--regions`. Each is empty unless it was given."""

    data: str = ""
    source: str = ""
    target: str = ""
    mask: str = ""
    regions: str = ""

    @property
    def names_pairs(self) -> bool:
        return bool(self.data or self.source or self.target)

    def changes(self) -> dict[str, str]:
        """`--source` and `--target` replace a config's `data.path`. With a list, they name its columns."""
        changes = {"data.path": self.data} if self.names_pairs else {}
        if self.source or self.target:
            changes |= {"data.source": self.source, "data.target": self.target}
        maps = {"data.mask": self.mask, "data.regions": self.regions}
        return changes | {name: place for name, place in maps.items() if place}


OWN_DATA = Places()
