"""At the end of fine-tuning: the error before and after, which the run records."""

import dataclasses

from bbdm_jax.errors import log
from bbdm_jax.networks.params import digest
from bbdm_jax.run import calibration
from bbdm_jax.translation.calibrating import mean_error
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.setup import Setup


def compare_with_origin(setup: Setup, translator: Translator) -> None:
    """On the test split, which has decided nothing. Weights that have been scored are not scored again."""
    run, dataset = setup.run, setup.dataset
    facts, weights = run.record["init"], calibration.weights_of(run, "auto").weights
    errors = facts.get("errors", {})
    if errors.get("weights") != (identity := digest("", weights)):
        examples = dataclasses.replace(setup.plain, pairs=dataset.test, indices=None)
        (before, groups), (after, _) = (
            mean_error(translator.with_weights(own), examples) for own in (run.read("pretrained"), weights)
        )
        errors = {
            "before": before,
            "after": after,
            "split": dataset.test_split,
            "groups": groups,
            "weights": identity,
        }
        dataclasses.replace(run, record=run.record | {"init": facts | {"errors": errors}}).save()
    log.info(
        f"Mean absolute error on the {errors['split']} split ({errors['groups']:,} patient(s) or scene(s)), "
        f"in the targets' units: {errors['before']:.4g} before fine-tuning, and {errors['after']:.4g} after."
    )
    if errors["after"] > errors["before"]:
        log.warning("Fine-tuning has raised the error. Try fewer steps, or a lower optimizer.fine_tuning.")
