"""The seams that import-linter cannot see. `make lint` checks the layers."""

import re
from pathlib import Path

import bbdm_jax

PACKAGE = Path(bbdm_jax.__file__).parent


def holding(pattern):
    found = [path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text())]
    return {path.relative_to(PACKAGE).as_posix() for path in found}


def test_only_the_config_and_the_public_entry_point_see_a_config_dict():
    assert holding("import .*ConfigDict|import ml_collections") == {
        "config/__init__.py",
        "workflows/train.py",
    }


def test_only_formats_tell_formats_apart():
    names = holding(r'"(png|tiff|npy|nifti|jpeg)"|"\.(png|jpe?g|tiff?|npy|nii)')
    assert names and all(name.startswith("formats/") for name in names)


def test_training_translation_and_planning_never_ask_which_process_they_have():
    askers = holding(r"distill\.|settings\.process|(Bridge|Student)Process")
    assert askers and not [
        name for name in askers if name.startswith(("training", "transl", "workflows/plan"))
    ]
