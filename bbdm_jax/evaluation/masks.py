"""Finds each case's mask and label map."""

import dataclasses
import posixpath

from bbdm_jax.data.pairing import matching, places
from bbdm_jax.data.views import inside
from bbdm_jax.errors import UserError, listed
from bbdm_jax.evaluation.cases import Reference, References
from bbdm_jax.formats import known
from bbdm_jax.formats.scan import Scan
from bbdm_jax.system import paths
from bbdm_jax.system.threads import read_ahead


def masked(references: References, place: str, partial: bool) -> References:
    """Attach masks from a folder, a pattern with `*`, or one file for all cases. Extra masks are ignored.

    A case with no mask, or an empty one, is an error unless `partial`.
    """
    if not place:
        return references
    place = paths.absolute(place)
    found = _find(references, place, "--mask")
    cases = [one._replace(mask=found[one.name]) for one in references.cases if one.name in found]
    filled = read_ahead(lambda one: inside((scan := Scan(one.mask)).read(), scan).any(), cases)
    usable = [one for one, anything in zip(cases, filled, strict=True) if anything]
    names = {one.name for one in usable}
    others = [
        f"{one.name}: {f'{found[one.name]} is empty' if one.name in found else 'no mask is named like it'}"
        for one in references.cases
        if one.name not in names
    ]
    if others and not (partial and usable):
        leave = f", or pass --partial to score the other {len(usable):,}" if usable else ""
        raise UserError(
            f"{len(others):,} case(s) have no usable mask in {place}. Give each a mask of its own name, with "
            f"values above 0 inside{leave}.{listed(others)}"
        )
    note = f"{len(others):,} case(s) are left out because they have no mask ({others[0]})." if others else ""
    references = references.keeping(usable, note)
    guessed = [one for one in usable if one.mask != place and not _is_named_after(one)]
    if guessed:
        note = f"Masks were matched by parts of their names, as {guessed[0].mask} to {guessed[0].name}."
        references = references.keeping(usable, note)
    return dataclasses.replace(references, masks=place)


def labelled(references: References, place: str, partial: bool) -> References:
    """Attach label maps, which are found as masks are. A case without one is an error unless `partial`."""
    found = _find(references, place := paths.absolute(place), "--regions")
    lacking = [one.name for one in references.cases if one.name not in found]
    if lacking and not (partial and found):
        leave = ", or pass --partial to score regions without them" if found else ""
        raise UserError(
            f"{len(lacking):,} case(s) have no label map in {place}. Give each a map of its own name, all 0 "
            f"if it has no such structure{leave}.{listed(lacking)}"
        )
    note = lacking and f"{len(lacking):,} case(s) have no label map, and are left out of the regions' scores."
    return references.keeping(
        [one._replace(regions=found.get(one.name, "")) for one in references.cases], note or ""
    )


def _is_named_after(case: Reference) -> bool:
    names = case.name, _target_name(case), posixpath.dirname(case.name)
    return any(name and f"/{name}" in case.mask for name in names)


def _find(references: References, place: str, flag: str) -> dict[str, str]:
    """Each case's mask file. If the masks are in split folders, only the cases' own split is searched."""
    cases, found = references.cases, places.find(place, flag)
    in_split = [
        one._replace(name=name)
        for one in found
        for folder, _, name in [one.name.partition("/")]
        if name and places.split_of(folder) == references.split.replace("folds", "train")
    ]
    return matching.masks_of(
        [one.name for one in cases], list(map(_target_name, cases)), in_split or found, place
    )


def _target_name(case: Reference) -> str:
    """The target file's stem, with as many parent folders as the case's name has."""
    parts = known.stem(case.target_file or case.name).split("/")
    return "/".join(parts[-1 - case.name.count("/") :])
