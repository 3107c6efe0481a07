"""The stored manifest, and the cases that are read from it."""

import json
import shutil

import nibabel
import numpy as np
import pytest
from linear import linear_network
from PIL import Image
from tiny import picture, tiny_config

import bbdm_jax
from bbdm_jax.bridge.noise import ImageId
from bbdm_jax.config.places import Places
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.manifest import HELD_OUT, Manifest
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairing import discovery
from bbdm_jax.errors import UserError
from bbdm_jax.run.workdir import MANIFEST, Run
from bbdm_jax.workflows.distill import distill


def write(root, names, template="{side}/{name}.png"):
    for name in names:
        for side in ("source", "target"):
            (file := root / template.format(side=side, name=name)).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(picture(sum(name.encode()) + ord(side[0]))).save(file)
    return root


def sides(manifest):
    return {entry.name: split for split, own in manifest.splits.items() for entry in own}


@pytest.fixture
def scans(monkeypatch):
    """Grows each time that names are parsed."""
    made, layout = [], discovery._layout
    monkeypatch.setattr(discovery, "_layout", lambda spec: made.append(spec) or layout(spec))
    return made


def train(data, workdir, **keys):
    with linear_network():
        bbdm_jax.train(tiny_config(data, {"train.steps": 1}, keys), workdir)
    return Run.open(workdir)


LAYOUTS = {
    "folder": ("{side}/{name}.png", {"path": ""}),
    "two folders": ("{side}/{name}.png", {"source": "source", "target": "target"}),
    "file pattern": ("{name}/scans/{side}.png", {"source": "*/scans/s*.png", "target": "*/scans/t*.png"}),
    "folder pattern": ("x{side}/deep/{name}.png", {"source": "*source", "target": "*target"}),
}


@pytest.mark.parametrize(("template", "places"), LAYOUTS.values(), ids=list(LAYOUTS))
def test_names_are_parsed_again_only_when_files_or_settings_change(tmp_path, scans, template, places):
    write(tmp_path, "abcde", template)
    (tmp_path / template.format(side="source", name="f")).parent.mkdir(parents=True, exist_ok=True)
    keys = {key: f"{tmp_path}/{place}" for key, place in places.items()}
    stored = Manifest.from_json((first := open_dataset(spec := DataSettings(**keys)).manifest).to_json())
    assert open_dataset(spec, stored=stored).manifest == first and len(scans) == 1
    assert HELD_OUT not in open_dataset(DataSettings(**keys, holdout=0), stored=stored).manifest.splits
    write(tmp_path, "f", template)
    assert len(sides(open_dataset(spec, stored=stored).manifest)) == 6


def test_a_list_and_files_of_several_images_are_always_read_again(tmp_path):
    write(tmp_path, "ab")
    (listed := tmp_path / "pairs.csv").write_text("source/a.png,target/a.png\n")
    np.savez(tmp_path / "x.npz", a_in=picture(0), a_out=picture(1))
    specs = (
        DataSettings(path=str(listed)),
        DataSettings(source=f"{tmp_path}/*.npz/*_in", target=f"{tmp_path}/*.npz/*_out"),
    )
    stored = [open_dataset(spec).manifest for spec in specs]
    listed.write_text("source/a.png,target/a.png\nsource/b.png,target/b.png\n")
    np.savez(tmp_path / "x.npz", a_in=picture(0), a_out=picture(1), b_in=picture(2), b_out=picture(3))
    for spec, before in zip(specs, stored, strict=True):
        assert (len(sides(before)), len(sides(open_dataset(spec, stored=before).manifest))) == (1, 2)


def test_no_case_changes_sides_when_files_are_added(tmp_path):
    """One of three patients is held out, who would not be among many. Then a new name hides the groups."""
    names = [f"patient{k}_{visit}" for k in (1, 2, 3) for visit in "ab"]
    run = train(write(tmp_path / "data", names), tmp_path / "run")
    before = sides(run.manifest())
    patient = next(name[:-2] for name in names if before[name] == HELD_OUT)

    write(tmp_path / "data", [f"{patient}_c", *(f"patient{k}_a" for k in range(4, 60))])
    afresh = sides(open_dataset(run.settings.data).manifest)
    assert afresh[f"{patient}_a"] == "train"
    for places in Places(), Places(data=str(tmp_path / "data")):
        grown = sides(run.held_out(places)[0].manifest)
        assert grown == afresh | before | {f"{patient}_c": HELD_OUT}
    assert sides(train(tmp_path / "data", run.path).manifest()) == grown

    write(tmp_path / "data", ["phantom"])
    assert sides(run.held_out()[0].manifest).items() > grown.items()
    with linear_network():
        distill(run.path, tmp_path / "student", {"train.steps": 1, "train.perceptual": 0})
    assert sides(Run.open(tmp_path / "student").manifest()).items() > grown.items()


def test_a_legacy_run_gets_its_manifest_from_its_own_rules_once(tmp_path, scans):
    data = write(tmp_path / "data", [f"patient{k}_{visit}" for k in range(10) for visit in "abcd"])
    run = train(data, tmp_path / "run", **{"data.reading": 1})
    by_file = sides(run.manifest())
    assert by_file != sides(open_dataset(DataSettings(path=str(data))).manifest)
    (run.path / MANIFEST).unlink()
    (run.path / "run.json").write_text(json.dumps(run.to_json() | {"format": 2}))
    scans.clear()
    for _ in range(2):
        assert sides(train(data, run.path).manifest()) == by_file == sides(run.held_out()[0].manifest)
    assert len(scans) == 1


def test_warnings_about_the_split_are_repeated_and_damage_is_named(tmp_path, caplog):
    write(tmp_path / "data/train", ["patient1_a", "patient2_a"])
    run = train(write(tmp_path / "data/test", ["patient1_b"]).parent, tmp_path / "run")
    caplog.clear()
    run.held_out()
    assert "shares 1 patient" in caplog.text
    (run.path / MANIFEST).write_text("{")
    with pytest.raises(UserError, match=f"{MANIFEST} is damaged"):
        run.held_out()


def test_a_case_reads_any_box_of_both_sides(tmp_path):
    values = np.arange(4 * 5 * 6, dtype=np.float32).reshape(4, 5, 6)
    for side, gain in ("source", 1), ("target", 2):
        (tmp_path / side).mkdir()
        nibabel.save(
            nibabel.Nifti1Image(gain * values.transpose(1, 2, 0), np.diag([2, 1, 3, 1])),
            tmp_path / side / "p.nii",
        )
    (case,) = open_dataset(DataSettings(path=str(tmp_path))).train.cases
    assert (case.name, case.group, case.shape, case.spacing) == ("p", "p", (4, 5, 6), (3, 2, 1))
    box = slice(1, 3), slice(2, 5), slice(0, 4)
    np.testing.assert_array_equal(np.array(case.read(box))[..., 0], [values[box], 2 * values[box]])

    for folder in "source", "target":
        shutil.rmtree(tmp_path / folder)
    Image.fromarray(np.hstack([picture(0), picture(1)])).save(tmp_path / "a.png")
    spec, box = DataSettings(path=str(tmp_path), layout="side_by_side"), (slice(None), *box[1:])
    for case in (
        open_dataset(spec).train.cases[0],
        open_dataset(DataSettings(dataset="shapes")).train.cases[0],
    ):
        whole = np.array(case.read())
        assert case.shape == whole.shape[1:4] and case.shape[0] == 1
        np.testing.assert_array_equal(case.read(box), whole[:, *box])


def test_only_files_that_are_named_as_slices_share_a_volumes_noise(tmp_path):
    pairs = open_dataset(DataSettings(path=str(write(tmp_path, ["a/slice_0003", "b/3"])), holdout=0)).train
    assert [pairs[i].image_id for i in (0, 1)] == [ImageId("a/slice_0003", "a", 3), ImageId("b/3")]
