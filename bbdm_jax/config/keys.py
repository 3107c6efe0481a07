"""The declaration of a config key, which drives its parsing and validation."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from bbdm_jax.errors import UserError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Key:
    """A key has the type of its default. Numbers, alone or in a tuple, are finite and not negative.

    Attributes:
        resume: when it may differ from the stored run's: `never`, `always`, for the `same data`, or while
            the run is `untrained` and holds only the weights that it was given.
        before: for a key that released runs lack, the value that reproduces their behaviour.
        auto: the value that lets the planner choose. A resumed run keeps what was chosen.
        place: whether it is a path, which a run stores as an absolute one.
    """

    default: Any
    doc: str
    choices: tuple[str, ...] = ()
    above: float = -math.inf
    below: float = math.inf
    at_most: float = math.inf
    resume: Literal["never", "always", "same data", "untrained"] = "never"
    before: Any = None
    auto: Any = None
    place: bool = False

    def read(self, name: str, value: Any) -> Any:
        """A value, or its text, as this key's type."""
        text, kind = str(value).strip(), type(self.default)
        if kind is str:
            is_size = name in ("data.size", "data.patch", "data.spacing", "data.upscale") and isinstance(
                value, tuple | list
            )
            return "x".join(map(str, value)) if is_size else "" if value is None else str(value)
        expected, parse = _KINDS[kind]
        try:
            return parse(text)
        except (KeyError, ValueError):
            raise UserError(f"Config key {name} cannot be {value!r}. Give {expected}.") from None

    def check(self, name: str, value: Any) -> None:
        if self.choices and value not in self.choices:
            raise UserError(f"Config key {name} is {value!r}. Choose one of {', '.join(self.choices)}.")
        for number in () if isinstance(value, str) else value if isinstance(value, tuple) else (value,):
            rules = {
                "finite and not negative": math.isfinite(number) and number >= 0,
                f"above {self.above}": number > self.above,
                f"below {self.below}": number < self.below,
                f"at most {self.at_most}": number <= self.at_most,
                "below 2^31": number < 2**31,
            }
            for expected, holds in rules.items():
                if not holds:
                    raise UserError(f"Config key {name} is {number}. Make it {expected}.")


def key(default: Value, doc: str, **facts: Any) -> Value:
    """Declares a field of a frozen dataclass as a config key. `facts` are the other attributes of `Key`."""
    return dataclasses.field(default=default, metadata={"key": Key(default, doc, **facts)})


def declared(section: Any, prefix: str = "") -> Iterator[tuple[str, Key]]:
    """The keys of a dataclass and of the sections in it, by dotted name."""
    for one in dataclasses.fields(section):
        if one.metadata:
            yield prefix + one.name, one.metadata["key"]
        else:
            yield from declared(one.type, f"{prefix}{one.name}.")


def flatten(values: Any, prefix: str = "") -> dict[str, Any]:
    """Nested values by dotted name. They may be a ConfigDict, dictionaries or dataclasses."""
    found: dict[str, Any] = {}
    for name, value in (vars(values) if dataclasses.is_dataclass(values) else values).items():
        nested = dataclasses.is_dataclass(value) or hasattr(value, "items")
        found |= flatten(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return found


def _whole(text: str) -> int:
    """Parse a whole number. `1e4` is accepted."""
    return int(float(text)) if not text.isdigit() and float(text).is_integer() else int(text)


def _wholes(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.strip("()[]").split(",") if part.strip())


_KINDS: dict[type, tuple[str, Callable[[str], Any]]] = {
    bool: ("true or false", lambda text: {"true": True, "1": True, "false": False, "0": False}[text.lower()]),
    tuple: ("whole numbers with commas, such as 1,2,4", _wholes),
    int: ("a whole number", _whole),
    float: ("a number", float),
}
