"""Cross-validation: which training cases each of K models leaves out. A run stores their keys."""

from collections.abc import Sequence

from bbdm_jax.data.cases import Case
from bbdm_jax.data.manifest import rank
from bbdm_jax.errors import UserError

Folds = tuple[tuple[str, ...], ...]


def assign(cases: Sequence[Case], count: int, stored: Folds = ()) -> Folds:
    """Deals out whole groups evenly. A `stored` case stays in its fold, and a new one joins its group's."""
    of_key = fold_by_key(stored)
    of_group = {case.group: of_key[case.key] for case in cases if case.key in of_key}
    sizes = [list(of_group.values()).count(fold) for fold in range(count)]
    for group in sorted({case.group for case in cases} - of_group.keys(), key=lambda g: rank(f"fold {g}")):
        of_group[group] = fold = sizes.index(min(sizes))
        sizes[fold] += 1
    if not all(sizes):
        raise UserError(
            f"train.folds is {count}, but the training pairs are of {len(of_group)} patient(s) or scene(s). "
            "Ask for no more folds than that, or tell more groups apart with data.group."
        )
    of_key = {case.key: of_group[case.group] for case in cases} | of_key
    return tuple(tuple(key for key in of_key if of_key[key] == fold) for fold in range(count))


def fold_by_key(folds: Folds) -> dict[str, int]:
    return {key: fold for fold, keys in enumerate(folds) for key in keys}
