"""What each channel's files were called in training, by which a wrong contrast or order is noticed."""

import re
from collections.abc import Sequence

from bbdm_jax.data.cases import Case
from bbdm_jax.data.views import View
from bbdm_jax.formats import known

Words = tuple[tuple[str, ...], ...]
_CASES, _FOLDERS = 32, 2


def of_cases(cases: Sequence[Case]) -> Words:
    """For each channel of the sources and then the targets: the words that it has in every case.

    Words that all channels share are left out. One case gives none, since they would name the patient.
    """
    some = [case.views for case in cases[:: -(-len(cases) // _CASES)] if case.source_view]
    found = [_words(views[0]) + _words(views[1]) for views in some if views]
    if len({case.group for case in cases}) < 2 or len(set(map(len, found))) != 1:
        return ()
    usual = [set.intersection(*channel) for channel in zip(*found, strict=True)]
    return tuple(tuple(sorted(own - set.intersection(*usual))) for own in usual)


def mismatch(trained: Words, source: View, channels: int) -> str:
    """Empty unless one of a source's `channels` is named like another channel of the training pairs."""
    given = _words(source)
    for own, words in enumerate(given if trained and len(given) == channels else ()):
        for other, theirs in enumerate(map(set, trained)):
            expected = set(trained[own]) - theirs
            if (wrong := words & theirs - set(trained[own])) and not words & expected:
                role = "the targets" if other >= channels else f"source channel {other}"
                usual = f", and not {', '.join(sorted(expected))}" * bool(expected)
                return f"has a channel {own} that is called {min(wrong)}, as {role} were in training{usual}"
    return ""


def _words(view: View) -> list[set[str]]:
    """Of each channel's own name, its file's, and those of the nearest folders."""
    texts = [[*known.stem(path).split("/")[-1 - _FOLDERS :], name] for path, name in view.channel_origins]
    return [set(re.findall(r"[^\W_]+", " ".join(own).casefold())) for own in texts]
