"""Which cases belong together, as a patient's scans or a slide's tiles do. Intervals resample groups."""

import dataclasses
import re

from bbdm_jax.data.groups import guessed
from bbdm_jax.errors import UserError, listed
from bbdm_jax.evaluation.cases import References


def grouped(references: References, rule: str) -> References:
    """`rule` is `auto`, `none`, or a regular expression whose match in a case's name names its group."""
    names = [one.name for one in references.cases]
    if rule == "auto":
        groups, how = guessed(names, [one.group for one in references.cases])
    elif rule == "none":
        groups, how = names, ""
    else:
        groups, how = _matched(names, rule), f"the pattern {rule}"
    cases = [one._replace(group=group) for one, group in zip(references.cases, groups, strict=True)]
    return dataclasses.replace(
        references, cases=cases, grouped_by=how if len(set(groups)) < len(names) else ""
    )


def _matched(names: list[str], rule: str) -> list[str]:
    try:
        expression = re.compile(rule)
    except re.error as error:
        raise UserError(f"--group is {rule!r} ({error}). Give auto, none or a regular expression.") from None
    matches = {name: expression.search(name) for name in names}
    groups = {name: match[min(expression.groups, 1)] for name, match in matches.items() if match}
    if unmatched := [name for name in names if not groups.get(name)]:
        raise UserError(f"--group={rule} matches nothing in these names. Widen it:{listed(unmatched)}")
    return [groups[name] for name in names]
