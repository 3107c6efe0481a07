"""The seams that import-linter cannot see. `make lint` checks the layers."""

import re
from pathlib import Path

import bbdm_jax

PACKAGE = Path(bbdm_jax.__file__).parent


def holding(pattern):
    found = [path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text())]
    return {path.relative_to(PACKAGE).as_posix() for path in found}


def text_of(package):
    return "".join(path.read_text() for path in (PACKAGE / package).glob("*.py"))


def test_only_the_config_and_the_public_entry_point_see_a_config_dict():
    assert holding("import .*ConfigDict|import ml_collections") == {
        "config/__init__.py",
        "workflows/train_in_python.py",
    }


def test_only_formats_tell_formats_apart():
    names = holding(r'"(png|tiff|npy|nifti|jpeg)"|"\.(png|jpe?g|tiff?|npy|nii)')
    assert names and all(name.startswith("formats/") for name in names)


def outside(package, pattern):
    """The pattern must match inside the package, so that it cannot go stale."""
    found = holding(pattern)
    assert any(name.startswith(package) for name in found)
    return {name for name in found if not name.startswith(package)}


def test_only_the_methods_know_which_method_a_run_has():
    kinds = "|".join(re.findall(r"^class (\w+)\((?:Method|Denoiser|\w*Bridge)\)", text_of("methods"), re.M))
    modules = {path.stem for path in (PACKAGE / "methods").glob("*.py")} - {"method", "choice", "codec"}
    assert outside("methods/", rf"\b({kinds})\b(?=[(),]|$)|methods\.({'|'.join(modules)})\b") == set()
    assert outside("methods/", r"settings\.(process|bridge\.(start|finish)|distill\.)") == {
        "workflows/distill.py",  # It refuses a student as a teacher.
        "run/workdir.py",  # A student's initial weights are its teacher's, and no result.
        "workflows/evaluate.py",  # It copies the key into the results.
    }
    assert not holding(r"(isinstance|type)\([\w.]*method|method\.title\s*(==|!=|in )")


def test_only_compat_knows_a_runs_age():
    age = r"""(\breading|\breading\.version|\["format"\]|\bLATEST)"""
    compared = rf"{age} (==|!=|<|>|<=|>=|in|-) |(==|!=|<|>|<=|>=) [\w.]*{age}\b"
    assert outside("compat/", compared) == {"run/exported.py"}  # It refuses a later release's file.


def test_nothing_below_the_manifest_parses_a_name():
    """Outside `data/pairing/`, only the modules that list a command's files may use its rules."""
    assert outside("data/pairing/", r"bbdm_jax\.data\.pairing\b") == {
        *("data/arrays.py", "data/opening.py", "run/workdir.py", "workflows/check.py", "workflows/setup.py"),
        *("workflows/evaluate.py", "workflows/train.py"),
        *("translation/inputs.py", "translation/translator.py", "workflows/sample.py"),
        *("evaluation/folders.py", "evaluation/masks.py", "evaluation/references.py"),
    }
    parsers = holding(r"(?m)^import re$|\.(name|key)\.(r?split|r?partition|startswith|endswith)\(")
    below = ("bridge/", "methods/", "training/", "translation/", "run/", "data/")
    assert {name for name in parsers if name.startswith(below) and name.count("/") == 1} == {
        "run/checkpoints.py",  # These parse the names of checkpoints and of weights.
        "training/muon.py",
    }
    assert not holding(r"isinstance\([^)]*(Pairs|Case)\)")
