"""Every way to name a path: `~` is the home folder, and a store that we cannot use is named."""

import shutil
from pathlib import Path

import pytest
from tiny import TINY_VQGAN, tiny_config, write_pairs

import bbdm_jax
from bbdm_jax import UserError
from bbdm_jax.cli.main import COMMANDS, _parser, main
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.system.locations import cache_dir
from bbdm_jax.training import latents
from bbdm_jax.workflows import train as trainer

RELEASED = Path(__file__).parents[1] / "released" / "format1"
NOT_PATHS = ("coordinator", "metrics", "steps", "data_range", "topology", "channels", "group")
REQUIRED = {"convert": ["--checkpoint=a", "--original_config=b", "--workdir=c"]}
REQUIRED |= {"distill": ["--output=a"], "export": ["--output=a"]}


def path_flags():
    for command in COMMANDS:
        (commands,) = _parser(command)._subparsers._group_actions
        for action in commands.choices[command]._actions:
            takes_text = action.nargs != 0 and not action.choices and action.type not in (int, float)
            if takes_text and action.dest not in NOT_PATHS:
                yield command, action.dest


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for name in ("home", "here"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "here")
    return tmp_path / "home"


@pytest.mark.parametrize(("command", "flag"), list(path_flags()))
def test_every_path_flag_expands_the_home_folder_and_names_a_foreign_store(home, capsys, command, flag):
    arguments = [command, *REQUIRED.get(command, [])]
    found = getattr(_parser(command).parse_args([*arguments, f"--{flag}=~/x"]), flag)
    assert found in (f"{home}/x", [[f"{home}/x"]])
    assert main([*arguments, f"--{flag}=s3://bucket/x"]) == 1
    assert "neither a local path nor a gs://" in capsys.readouterr().err


def test_each_folder_of_a_list_is_expanded(home):
    args = _parser("evaluate").parse_args(["evaluate", "--workdir=~/a,~/b"])
    assert args.workdir == [[f"{home}/a", f"{home}/b"]]


@pytest.mark.parametrize(
    "key", ["data.path", "data.source", "data.target", "data.manual_dir", "vqgan.checkpoint", "vqgan.cache"]
)
def test_a_config_key_names_a_foreign_store(home, key):
    with pytest.raises(UserError, match="s3://bucket/x is neither"):
        bbdm_jax.train(tiny_config(write_pairs(home), TINY_VQGAN, {key: "s3://bucket/x"}), "run")


def test_python_calls_config_keys_and_variables_expand_the_home_folder(home, monkeypatch):
    shutil.copytree(RELEASED, home / "released")
    write_pairs(home / "data")
    (home / "mine.py").write_text("from bbdm_jax.config import defaults as get_config")
    assert bbdm_jax.config.load("~/mine.py").name == "mine"
    assert bbdm_jax.Translator.load("~/released").default_steps == 4
    monkeypatch.setattr(trainer, "fit", lambda stage: None)
    monkeypatch.setattr(trainer, "check_vqgan", lambda *arguments: None)
    monkeypatch.setattr(latents.LatentCache, "build", lambda cache: cache.folder.mkdir(parents=True))
    changes = {"vqgan.checkpoint": "~/released", "vqgan.cache": "~/latents", "vqgan.normalize": False}
    bbdm_jax.train(tiny_config("~/data", changes), Path("~/run"))
    assert (home / "run/run.json").exists() and (home / "latents").is_dir()
    monkeypatch.setenv("BBDM_CACHE", "~/cache")
    assert cache_dir() == home / "cache"
    monkeypatch.setenv("TFDS_DATA_DIR", "~/tfds")
    with pytest.raises(UserError, match="no folder named"):
        open_dataset(DataSettings(dataset="faces2comics", manual_dir=str(home / "data")))
    assert (home / "tfds").is_dir() and not list(Path().iterdir())


@pytest.mark.parametrize(
    ("path", "cure"), [("~nobody-at-all/run", "~/"), ("gs://", "BUCKET"), (Path("gs://a/b"), "string")]
)
def test_a_path_that_would_make_a_surprising_folder_is_refused(path, cure):
    with pytest.raises(UserError, match=cure):
        bbdm_jax.train(bbdm_jax.config.defaults(), path)
    assert not list(Path().iterdir())


def test_a_run_in_a_folder_named_tilde_still_opens_with_a_warning(caplog):
    shutil.copytree(RELEASED, "./~/run")
    assert bbdm_jax.Translator.load("~/run").default_steps == 4
    assert "your whole home folder" in caplog.text
