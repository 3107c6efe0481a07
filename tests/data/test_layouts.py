"""Folders and lists become the right pairs, and mistakes in them are named."""

import os
import shutil
import unicodedata

import numpy as np
import pytest
from PIL import Image

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import file_cases
from bbdm_jax.data.manifest import Entry
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairing.splits import hold_out
from bbdm_jax.errors import UserError

NAMES = ["1", "10", "a b.v2", "\u732b", "deep/er"]


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.full((8, 8), pixels) if np.isscalar(pixels) else pixels
    Image.fromarray(pixels.astype(np.uint8)).save(path, None if path.suffix in (".bmp", ".tif") else "PNG")


def make(root, source, target, names=NAMES):
    """Pair k has a source of value k and a target of value 100 + k."""
    for k, name in enumerate(names):
        save(root / source.format(name), k)
        save(root / target.format(name), 100 + k)


def values(*splits):
    return sorted(
        tuple(int(x[0, 0, 0]) for x in pairs.read(i)) for pairs in splits for i in range(len(pairs))
    )


def names(pairs):
    return [pairs.name(i) for i in range(len(pairs))]


def load(path, **keys):
    return open_dataset(DataSettings(path=str(path), **keys))


PAIRS = [(k, 100 + k) for k in range(len(NAMES))]


@pytest.mark.parametrize(
    "source, target",
    [
        ("A/{}.png", "B/{}.png"),
        ("Source/{}.PNG", "Target/{}.tif"),
        ("input/{}.bmp", "target/{}.dat"),
        ("trainA/{}_A.png", "trainB/{}_B.png"),
        ("train_A/{}.png", "train_B/{}-gt.png"),
        ("train/A/{}_ct.png", "train/B/{}_mri.png"),
        ("A/train/{}.png", "B/train/{}.png"),
        ("{}_A.png", "{}_B.png"),
        ("train/{}_input.png", "train/{}_target.png"),
    ],
)
def test_layouts_pair_by_name(tmp_path, source, target):
    make(tmp_path, source, target)
    folder = (tmp_path / source).parent
    for junk in (
        ".DS_Store",
        "._1.png",
        "Thumbs.db",
        "notes.txt",
        "__MACOSX/1.png",
        ".ipynb_checkpoints/1.png",
    ):
        (folder / junk).parent.mkdir(exist_ok=True)
        (folder / junk).write_text("junk")
    dataset = load(tmp_path)
    assert values(dataset.train, dataset.test) == PAIRS
    assert dataset.test is dataset.validation and len(dataset.train) and len(dataset.test)
    assert values(load(tmp_path, reverse=True).test) == [pair[::-1] for pair in values(dataset.test)]


def test_prefixes_case_and_accents_do_not_matter(tmp_path):
    make(tmp_path / "1", "A/ct_{}.png", "B/mr_{}.png", ["1", "2"])
    make(tmp_path / "2", "A/img{}.png", "B/mask{}.png", ["1", "2"])
    for k, name in enumerate(["Caf\u00e9", "X"]):
        save(tmp_path / f"3/A/{name}.png", k)
        save(tmp_path / f"3/B/{unicodedata.normalize('NFD', name.lower())}.png", 100 + k)
    for folder in "123":
        assert values(load(tmp_path / folder, holdout=0).train) == PAIRS[:2]


def test_pairs_are_named_after_their_source_file(tmp_path):
    make(tmp_path, "A/{}_A.png", "B/{}_B.png", ["p/x", "p/y"])
    assert names(load(tmp_path, holdout=0).train) == ["p/x_A", "p/y_A"]
    assert names(load(tmp_path, holdout=0, reverse=True).train) == ["p/x_B", "p/y_B"]


@pytest.mark.parametrize("pattern", ["{split}/{side}", "{split}{side}", "{side}/{split}"])
def test_split_folders_are_kept(tmp_path, pattern):
    for split in ("train", "val", "test"):
        make(tmp_path, *(pattern.format(split=split, side=side) + "/{}.png" for side in "AB"), [split])
    dataset = load(tmp_path)
    assert [names(dataset.train), names(dataset.validation), names(dataset.test)] == [
        ["train"],
        ["val"],
        ["test"],
    ]
    assert dataset.test_split == "test"


def test_two_folders_named_in_the_config(tmp_path):
    make(tmp_path, "ct/{}.png", "mri/{}.png")
    with pytest.raises(UserError, match=r"(?s)which is the source.*--source="):
        load(tmp_path)
    dataset = open_dataset(DataSettings(source=str(tmp_path / "ct"), target=str(tmp_path / "mri")))
    assert values(dataset.train, dataset.test) == PAIRS


@pytest.mark.parametrize("shape", [(8, 8), (20, 6)])
def test_side_by_side_in_either_order(tmp_path, shape):
    for k, name in enumerate(NAMES):
        save(tmp_path / f"{name}_AB.png", np.hstack([np.full(shape, k), np.full(shape, 100 + k)]))
    assert values(load(tmp_path, holdout=0).train) == PAIRS
    assert values(load(tmp_path, holdout=0, reverse=True).train) == [pair[::-1] for pair in PAIRS]
    assert "side by side" in load(tmp_path, task="colorization").description
    assert load(tmp_path, task="colorization", layout="photos").train.read(0)[1].shape[1] == 2 * shape[1]


def test_plain_photos_are_not_taken_for_pairs(tmp_path):
    for k in range(3):
        save(tmp_path / f"{k}.png", np.random.default_rng(k).integers(0, 256, (32, 32, 3)))
    with pytest.raises(UserError, match="do not look like pairs"):
        load(tmp_path)
    assert "plain photos" in load(tmp_path, task="inpainting").description
    assert load(tmp_path, layout="side_by_side").train.read(0)[0].shape == (32, 16, 3)


def test_the_hold_out_stays_as_files_are_added():
    entries = [Entry(f"{k}", "", "", "") for k in range(2000)]
    (train, held), (more_train, more_held) = hold_out(entries[:1000], 0.1), hold_out(entries[::-1], 0.1)
    assert set(train) < set(more_train) and set(held) < set(more_held)
    assert 160 < len(more_held) < 240
    for fraction in (1e-9, 1 - 1e-9):
        assert [len(side) for side in hold_out(entries[:2], fraction)] == [1, 1]


def test_mistakes_are_named(tmp_path):
    with pytest.raises(UserError, match="nowhere does not exist"):
        load(tmp_path / "nowhere")
    with pytest.raises(UserError, match="holds no images"):
        load(tmp_path)
    make(tmp_path, "A/{}.png", "B/{}.png")
    save(tmp_path / "A/1.bmp", 0)
    with pytest.raises(UserError, match=r"1\.bmp and .*1\.png would share"):
        load(tmp_path)
    (tmp_path / "A/1.bmp").rename(tmp_path / "A/extra.bmp")
    save(tmp_path / "B/spare.png", 0)
    with pytest.raises(UserError, match=r"2 file\(s\) have no partner.*\n.*A/extra.bmp\n.*B/spare.png"):
        load(tmp_path)


def test_a_link_to_a_parent_ends(tmp_path):
    make(tmp_path, "A/{}.png", "B/{}.png")
    os.symlink(tmp_path / "A", tmp_path / "A/deep/loop")
    assert values(load(tmp_path, holdout=0).train) == PAIRS


@pytest.mark.parametrize("small", [True, False])
def test_the_fingerprint_follows_content_and_not_place(tmp_path, monkeypatch, small):
    if not small:
        monkeypatch.setattr(file_cases, "_HASHED_BYTES", 0)
    make(tmp_path / "old", "A/{}.png", "B/{}.png")
    before = load(tmp_path / "old", holdout=0).train.fingerprint()
    shutil.copytree(tmp_path / "old", tmp_path / "new", copy_function=shutil.copy if small else shutil.copy2)
    assert load(tmp_path / "new", holdout=0).train.fingerprint() == before
    assert load(tmp_path / "new", holdout=0, reverse=True).train.fingerprint() != before
    save(tmp_path / "new/B/1.png", np.eye(8) * 7)
    assert load(tmp_path / "new", holdout=0).train.fingerprint() != before


LIST = "source,target\nin/\u00e9 1.png,out/\u00e9 1.png\nin/2.png,out/2.png\n"


@pytest.fixture
def listed(tmp_path):
    make(tmp_path, "in/{}.png", "out/{}.png", ["\u00e9 1", "2"])

    def load_list(content, **keys):
        (tmp_path / "list.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(tmp_path / "list.csv", **keys)

    return load_list


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        LIST.encode("utf-8-sig"),
        LIST.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        LIST.encode("utf-16-be"),
        "sep=;\n" + LIST.replace(",", ";").replace("\n", "\n;\n\n"),
        "My pairs,\n" + LIST.replace("source,target", " Source path , TARGET"),
        LIST.removeprefix("source,target\n").replace("\n", "\r"),
        LIST.replace("source,target", "path_signal,GT image"),
        LIST.replace("/", "\\"),
        "target,sketch\nout/\u00e9 1.png,in/\u00e9 1.png\nout/2.png,in/2.png",
        LIST.replace("in/", "C:\\Users\\me\\in\\").replace("out/", "C:\\Users\\me\\out\\"),
        unicodedata.normalize("NFD", LIST),
        'id,target,source\n1,"out/\u00e9 1.png", "in/\u00e9 1.png"\n2,out/2.png,./in/2.png',
    ],
)
def test_lists_as_spreadsheets_save_them(listed, content):
    pairs = listed(content, holdout=0).train
    assert values(pairs) == PAIRS[:2]
    assert names(pairs) == ["2", "\u00e9 1"]


def test_a_list_may_give_splits_and_repeat_a_source(listed):
    rows = ["source,target,split", "in/2.png,out/2.png,train", "in/2.png,out/\u00e9 1.png,Train"]
    dataset = listed("\n".join([*rows, "in/\u00e9 1.png,out/\u00e9 1.png,test"]))
    assert values(dataset.train) == [(1, 100), (1, 101)] and len(set(names(dataset.train))) == 2
    assert values(dataset.test) == [(0, 100)]


@pytest.mark.parametrize(
    "content, message",
    [
        (LIST + "in/3.png,out/2.png", "line 4: in/3.png"),
        (LIST + "in/2.png", "line 4: a source or a target is missing"),
        (LIST + "in/2.png,out/2.png", "line 4 repeats line 3"),
        (LIST.encode("cp1252"), "line 2.*CSV UTF-8"),
        ("source,target,split\nin/2.png,out/2.png,dev", "line 2: the split is 'dev'"),
        ("source,target\n", "lists no pairs"),
        ("", "lists no pairs"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_mistakes_in_a_list_are_named(listed, content, message):
    with pytest.raises(UserError, match=message):
        listed(content)
