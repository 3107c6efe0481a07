import dataclasses
import pickle
import sys

import imagecodecs
import loopback
import numpy as np
import pytest
import tensorflow_datasets as tfds

from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.datasets.celebamask_hq import CLASSES
from bbdm_jax.data.datasets.records import open_tfds
from bbdm_jax.errors import UserError


@pytest.fixture(autouse=True)
def mirror(monkeypatch, tmp_path):
    with loopback.mirrored(monkeypatch, tmp_path / "cache") as mirror:
        yield mirror


def flat(value, shape=(8, 8, 3)):
    return np.full(shape, value, np.uint8)


def write(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(loopback.encode(pixels))


def by_name(pairs):
    return {pairs.name(i): pairs.read(i) for i in range(len(pairs))}


def pix2pix_archive(name):
    """Pair n has the value n on its left and 100 + n on its right."""
    files = {f"{name}/train/._1.png": b"resource fork", f"{name}/README": b"text"}
    for n, split in enumerate(["train", "train", "val", "test"]):
        files[f"{name}/{split}/{n}.png"] = loopback.encode(np.hstack([flat(n), flat(100 + n)]))
    return loopback.tar_gz(files)


@pytest.mark.parametrize(
    ("name", "source", "target", "test"),
    [
        ("edges2shoes", 0, 100, "2"),
        ("edges2handbags", 0, 100, "2"),
        ("facades", 100, 0, "3"),
        ("maps", 0, 100, "2"),
        ("night2day", 0, 100, "3"),
    ],
)
def test_pix2pix_sets_download_build_and_split(mirror, name, source, target, test):
    mirror.files[f"/pix2pix/datasets/{name}.tar.gz"] = pix2pix_archive(name)
    dataset = open_tfds(DataSettings(dataset=name))
    train = by_name(pickle.loads(pickle.dumps(dataset.train)))
    assert sorted(train) == ["0", "1"]
    np.testing.assert_array_equal(train["1"], [flat(source + 1), flat(target + 1)])
    assert (list(by_name(dataset.validation)), list(by_name(dataset.test))) == (["2"], [test])

    again = open_tfds(DataSettings(dataset=name))
    assert again.train.fingerprint() == dataset.train.fingerprint() != dataset.validation.fingerprint()
    assert len(mirror.requests) == 1
    assert "tensorflow" not in sys.modules


def test_a_damaged_archive_is_fetched_again(mirror):
    path, spec = "/pix2pix/datasets/maps.tar.gz", DataSettings(dataset="maps")
    mirror.files[path] = pix2pix_archive("maps")[:-6]
    with pytest.raises(UserError, match="damaged"):
        open_tfds(spec)
    mirror.files[path] = pix2pix_archive("maps")
    assert len(open_tfds(spec).train) == 2


def test_an_archive_s_paths_reach_neither_the_disk_nor_the_names(mirror, tmp_path):
    image = loopback.encode(flat(0))
    files = {f"{tmp_path}/outside/train/a.png": image, "../val/b.png": image}
    mirror.files["/pix2pix/datasets/maps.tar.gz"] = loopback.tar_gz(files)
    dataset = open_tfds(DataSettings(dataset="maps"))
    assert (dataset.train.name(0), dataset.validation.name(0)) == ("a", "b")
    assert not list(tmp_path.rglob("*.png"))


def test_celebamask_merges_its_parts_and_keeps_its_partition(tmp_path):
    root = tmp_path / "download/CelebAMask-HQ"
    skin, hair = flat(0, (4, 4, 3)), flat(0, (4, 4, 3))
    skin[:, :3], hair[:1] = 255, 255
    for n in range(3):
        write(root / f"CelebA-HQ-img/{n}.png", flat(n))
        write(root / f"CelebAMask-HQ-mask-anno/0/{n:05}_skin.png", skin)
        write(root / f"CelebAMask-HQ-mask-anno/0/{n:05}_hair.png", hair)
    mapping = root / "CelebA-HQ-to-CelebA-mapping.txt"
    rows = "idx orig_idx orig_file\n0 190000 190001.jpg\n1 5 000006.jpg\n2 170000 170001.jpg\n"
    spec = DataSettings(dataset="celebamask_hq", manual_dir=str(tmp_path / "download"))

    mapping.write_text(rows + "3 6 000007.jpg\n")
    with pytest.raises(UserError, match="nothing for face 3"):
        open_tfds(spec)

    mapping.write_text(rows)
    dataset = open_tfds(spec)
    assert [split.name(0) for split in (dataset.train, dataset.validation, dataset.test)] == ["1", "2", "0"]
    expected = flat(0)
    expected[:, :6], expected[:2] = CLASSES["skin"], CLASSES["hair"]
    np.testing.assert_array_equal(dataset.train.read(0), [expected, flat(1)])
    assert len(set(CLASSES.values())) == 19


def test_faces2comics_pairs_by_name_and_holds_some_out(tmp_path):
    for n in range(10):
        write(tmp_path / f"v2/v2/faces/{n}.png", flat(n))
        write(tmp_path / f"v2/v2/comics/{n + 1}.png", flat(101 + n))
    spec = DataSettings(dataset="faces2comics", manual_dir=str(tmp_path / "v2"), holdout=0.2)
    with pytest.raises(UserError, match=r"0\.png has no partner"):
        open_tfds(spec)

    (tmp_path / "v2/v2/comics/10.png").unlink()
    write(tmp_path / "v2/v2/comics/0.png", flat(100))
    dataset = open_tfds(spec)
    train, test = by_name(dataset.train), by_name(dataset.test)
    assert (len(train), len(test), len(train | test)) == (8, 2, 10)
    for name, pair in (train | test).items():
        np.testing.assert_array_equal(pair, [flat(int(name)), flat(100 + int(name))])


def test_visual_genome_reads_both_parts_and_names_what_it_leaves_out(tmp_path, caplog):
    write(tmp_path / "vg/VG_100K/1.png", flat(1))
    write(tmp_path / "vg/VG_100K_2/2.png", flat(2, (8, 8)))
    (tmp_path / "vg/VG_100K/3.jpg").touch()
    spec = DataSettings(dataset="visual_genome", manual_dir=str(tmp_path / "vg"), task="colorization")
    dataset = open_tfds(spec)
    photos = by_name(dataset.train) | by_name(dataset.test)
    np.testing.assert_array_equal([photos["1"][1], photos["2"][1]], [flat(1), flat(2)])
    assert "3.jpg" in caplog.text
    with pytest.raises(UserError, match=r"data\.task"):
        open_tfds(dataclasses.replace(spec, task="pairs"))


class DepthScans(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        features = {
            "scan": {"depth": tfds.features.Image(shape=(None, None, 1), dtype=np.uint16)},
            "heat": tfds.features.Tensor(shape=(4, 4), dtype=np.float32),
            "label": tfds.features.ClassLabel(num_classes=2),
        }
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager):
        return {"train": self._generate_examples(), "test": self._generate_examples()}

    def _generate_examples(self):
        depth = imagecodecs.png_encode(np.full((4, 4), 40_000, np.uint16))
        yield 0, {"scan": {"depth": depth}, "heat": np.full((4, 4), 0.5, np.float32), "label": 1}


def test_any_tfds_dataset_works_by_naming_its_features():
    spec = DataSettings(dataset="depth_scans", source_feature="scan/depth", target_feature="heat")
    source, target = open_tfds(spec).test.read(0)
    np.testing.assert_array_equal(source, np.full((4, 4, 1), 40_000, np.uint16), strict=True)
    np.testing.assert_array_equal(target, np.full((4, 4, 1), 0.5, np.float32), strict=True)
    with pytest.raises(UserError, match=r"no image feature 'label'.*scan/depth"):
        open_tfds(dataclasses.replace(spec, target_feature="label"))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (DataSettings(dataset="edges2shoe"), "Did you mean 'edges2shoes'"),
        (DataSettings(dataset="celebamask_hq"), r"--config\.data\.manual_dir"),
        (DataSettings(dataset="faces2comics", manual_dir="no/such/folder"), "no/such/folder"),
        (DataSettings(dataset="facades"), r"facades\.tar\.gz.*--data=DIR"),
    ],
)
def test_mistakes_name_their_cure(spec, message):
    with pytest.raises(UserError, match=message):
        open_tfds(spec)
