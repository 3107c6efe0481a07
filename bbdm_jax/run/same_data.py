"""A run resumes only on the pairs that it was trained on."""

from bbdm_jax.data import identity
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairs import Pairs
from bbdm_jax.errors import UserError, log
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import paths


def checked_sample(stored: Run | None, pairs: Pairs, moved: list[str]) -> identity.Sample:
    """Check that `pairs` are the run's training data, and return the hashes for the run to store.

    `moved` are the data keys that changed. Data at a new path must be identical. Data at the same path may
    have had some pairs added, removed or corrected.
    """
    if stored is None or not stored.data_identity:
        return identity.sample(pairs)
    before = identity.Sample(**stored.read("pairs")) if stored.has("pairs") else None
    if before is None and moved:
        before = _from_former_place(stored)
    if before:
        found = identity.compare(before, pairs)
    else:
        same = identity.digest(pairs) == stored.data_identity
        found = identity.Comparison(same, True, "their number, their first names or the first pair differ")

    if found.same:
        if moved and not before:
            log.warning(
                f"{stored.path} knows its pairs only by their number, their first names and the first pair. "
                "These agree, so it carries on. If this is other data, stop, and choose another --workdir."
            )
        return before or identity.sample(pairs)
    if moved or not found.mostly:
        place = f"{moved[0]} was {stored.settings[moved[0]]!r}; " if moved else ""
        raise UserError(
            f"{stored.path} was trained on other pairs ({place}{found.how}). "
            "Give it those again, or choose another --workdir for these."
        )
    log.warning(
        f"The training pairs have changed since this run began ({found.how}). "
        "It carries on with the present ones."
    )
    return identity.sample(pairs)


def _from_former_place(stored: Run) -> identity.Sample | None:
    """For a run that stored no hashes: those of its files, if they are still at the stored path."""
    spec = stored.settings.data
    if not any(place and paths.exists(place) for place in (spec.path, spec.source)):
        return None
    try:
        pairs = open_dataset(spec).train
        return identity.sample(pairs) if identity.digest(pairs) == stored.data_identity else None
    except UserError:
        return None
