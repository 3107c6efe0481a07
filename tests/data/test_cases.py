"""Data sets as they are published: each is paired rightly, or refused with a command that then works."""

import gc
import shlex

import nibabel
import numpy as np
import pytest
import scans
from PIL import Image
from scans import smooth
from tiny import picture

from bbdm_jax.cli.main import main
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data.opening import open_dataset
from bbdm_jax.data.pairing import places
from bbdm_jax.errors import UserError
from bbdm_jax.formats import known
from bbdm_jax.system import paths

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def write(root, *templates, count=4, **fields):
    """The file of template t and number k is about 50 t + k all over, and twice as wide as it is high."""
    for t, template in enumerate(templates):
        for k in range(count):
            path = scans.placed(root / template.format(k=k, **fields))
            if ".nii" in path.name:
                scans.nifti(path, np.full((2, 8, 8), 50 * t + k, np.int16))
            else:
                Image.fromarray(np.full((8, 16), 50 * t + k, np.uint8)).save(path)


def opened(**keys):
    return open_dataset(
        DataSettings(**{key: str(value) if "/" in str(value) else value for key, value in keys.items()})
    )


def found(*splits):
    """The distinct pairs, as their sources' and their target's values."""
    return sorted(
        {
            tuple(np.concatenate([x[0, 0] for x in pairs.read(i)]).tolist())
            for pairs in splits
            for i in range(len(pairs))
        }
    )


def expected(*templates):
    return [tuple(50 * t + k for t in templates) for k in range(4)]


def as_suggested(root):
    """The message, and the data that its command names."""
    with pytest.raises(UserError) as refusal:
        opened(path=root)
    (command,) = (line for line in str(refusal.value).splitlines() if line.startswith("  bbdm train"))
    flags = dict(
        word.removeprefix("--").removeprefix("config.data.").split("=", 1)
        for word in shlex.split(command)[2:]
    )
    return str(refusal.value), opened(
        **{"path" if key == "data" else key: value for key, value in flags.items()}
    )


@pytest.mark.parametrize(
    "templates",
    [
        ("low/{k}.png", "high/{k}.png"),
        ("Low/low{k:05}.png", "Normal/normal{k:05}.png"),
        ("set/noisy/{k}.png", "set/GT/{k}.png"),
        ("scene{k}/input.png", "scene{k}/gt.png"),
        ("{k}_hazy.png", "{k}_GT.png"),
    ],
)
def test_two_kinds_whose_names_tell_the_direction_are_paired(tmp_path, templates):
    write(tmp_path, *templates)
    data = opened(path=tmp_path)
    assert found(data.train, data.test) == expected(0, 1)


@pytest.mark.parametrize(
    "templates",
    [
        ("train_label/c_{k}_gtFine_labelIds.png", "train_img/c_{k}_leftImg8bit.png"),
        ("day/{k}.png", "it's night/{k}.png"),
        ("s1/ROI_s1_9_p{k}.png", "s2/ROI_s2_9_p{k}.png"),
        ("p{k}/mr.nii.gz", "p{k}/ct.nii.gz", "p{k}/mask.nii.gz"),
        ("B_{k}/B_{k}_t1.nii", "B_{k}/B_{k}_t2.nii", "B_{k}/B_{k}_seg.nii"),
        ("sub-0{k}/anat/sub-0{k}_T1w.nii.gz", "sub-0{k}/anat/sub-0{k}_FLAIR.nii.gz"),
        ("cell{k}_dapi_z1.png", "cell{k}_gfp_z1.png"),
        ("Low SNR images/{k}.png", "High SNR images/{k}.png"),
        ("L{k}/quarter_1mm.nii", "L{k}/full_1mm.nii"),
        ("SAR-Intensity/{k}.png", "PS-RGB/{k}.png"),
        ("set_LR_bicubic/X4/{k}x4.png", "set_HR/{k}.png"),
    ],
)
def test_other_kinds_are_listed_with_a_command_that_works(tmp_path, templates):
    write(tmp_path, *templates)
    message, data = as_suggested(tmp_path)
    assert f"{len(templates)} kinds" in message and found(data.train, data.test) == expected(0, 1)
    assert bool(data.train.cases[0].entry.mask) == ("mask" in templates[-1])


@pytest.mark.parametrize("patients", [("anna", "ben"), ("1BA1", "1BA2", "1PA1"), tuple("uvwxyz")])
@pytest.mark.parametrize(
    "templates",
    [
        ("{p}/mr.nii.gz", "{p}/ct.nii.gz"),
        ("sub-{p}/ses-{k}/sub-{p}_T1w.nii.gz", "sub-{p}/ses-{k}/sub-{p}_T2w.nii.gz"),
        ("label/{p}/{p}_{k}_label.png", "photo/{p}/{p}_{k}_photo.png"),
    ],
)
def test_a_few_patients_are_not_taken_for_the_kinds(tmp_path, patients, templates):
    for patient in patients:
        write(tmp_path, *templates, p=patient, count=1)
    data = as_suggested(tmp_path)[1]
    assert found(data.train, data.test) == [(0, 50)]


@pytest.mark.parametrize("channels", [2, 3])
@pytest.mark.parametrize("name", ["plate_{well}_s{{k}}_w{c}", "{well}f{{k}}-ch{c}sk1", "{well}_c{c}_{{k}}"])
def test_a_plates_channels_are_its_kinds_and_its_wells_are_not(tmp_path, name, channels):
    for well in ("A01", "A02", "B01", "B02"):
        write(tmp_path, *(name.format(well=well, c=c + 1) + ".png" for c in range(channels)))
    data = as_suggested(tmp_path)[1]
    assert found(data.train, data.test) == expected(0, channels - 1)


@pytest.mark.parametrize(
    "templates",
    [
        ("set_{split}_LR_bicubic/X4/{k}x4.png", "set_{split}_HR/{k}.png"),
        ("{split}/raw/scans/{k}.png", "{split}/truth/{k}.png"),
    ],
)
def test_sides_at_two_depths_are_not_halved_and_keep_their_split(tmp_path, templates):
    write(tmp_path, *templates, split="train")
    write(tmp_path, *templates, split="valid", count=2)
    data = as_suggested(tmp_path)[1]
    assert (found(data.train), found(data.test)) == (expected(0, 1), expected(0, 1)[:2])
    assert gc.isenabled()  # Pairing pauses it.


@pytest.mark.parametrize("name", [name for name in known.FORMATS if name != "dicom"])
def test_files_that_are_named_as_a_format_are_listed_without_being_opened(tmp_path, monkeypatch, name):
    endings = known.FORMATS[name].endings
    for k, ending in enumerate(endings):
        (tmp_path / f"{k}{ending.upper()}").touch()
    monkeypatch.setattr("bbdm_jax.system.paths.open_binary", pytest.fail)
    assert len(places.find(str(tmp_path), "--source")) == len(endings)


def test_wide_pictures_are_halved_only_on_evidence_or_when_told(tmp_path):
    for k in range(4):
        Image.fromarray(picture(k, (16, 32))).save(scans.placed(tmp_path / f"wide/{k}.png"))
        halves = np.hstack([picture(k, (16, 20)), picture(k + 9, (16, 20))])
        Image.fromarray(halves).save(scans.placed(tmp_path / f"pairs/{k}.png"))
    assert as_suggested(tmp_path / "wide")[1].train.read(0)[0].shape == (16, 16, 3)
    assert opened(path=tmp_path / "pairs").train.read(0)[0].shape == (16, 20, 3)


@pytest.mark.parametrize(
    ("templates", "held_out"),
    [
        (("HE/{split}/{split}{k}.png", "IHC/{split}/{split}{k}.png"), "test"),
        (("{split}/low/{k}.png", "{split}/GT/{k}.png"), "val"),
        (("{split}_lr/{k}x4.png", "{split}_hr/{k}.png"), "valid"),
    ],
)
def test_named_sides_keep_their_split(tmp_path, templates, held_out):
    write(tmp_path, *templates, split="train")
    write(tmp_path, *templates, split=held_out, count=2)
    data = opened(path=tmp_path)
    assert (found(data.train), found(data.test)) == (expected(0, 1), expected(0, 1)[:2])


@pytest.mark.parametrize(
    "templates",
    [
        ("ROIs1868_summer_s1_59_p{k}", "ROIs1868_summer_s2_59_p{k}"),
        ("tile_sar_{k}_a", "tile_optical_rgb_{k}_a"),
        ("img{k}-lowdose-v1", "img{k}-full-v1"),
        ("x{k}noisy", "x{k:03}clean"),
    ],
)
def test_a_tag_may_stand_anywhere(tmp_path, templates):
    write(tmp_path, f"A/{templates[0]}.png", f"B/{templates[1]}.png")
    assert found(opened(path=tmp_path, holdout=0).train) == expected(0, 1)


def test_several_sources_become_channels_and_names_keep_the_patient(tmp_path):
    write(tmp_path, *(f"p{{k}}/p{{k}}_{kind}.nii" for kind in ("t1", "t2", "flair")))
    data = opened(source="*/*_t2.nii,*/*_t1.nii", target="*/*_flair.nii", holdout=0)
    assert found(data.train) == expected(1, 0, 2) and data.train.cases[1].entry.name == "p1/p1_t2"


def test_a_further_source_needs_no_split_folders_unless_names_repeat(tmp_path, caplog):
    write(tmp_path, "train/a/t{k}.png", "train/b/t{k}.png", "more/t{k}.png")
    write(tmp_path, "val/a/v{k}.png", "val/b/v{k}.png", "more/v{k}.png", "more/spare.png")
    data = opened(source="*/a,more", target="*/b")
    assert found(data.train) == found(data.test) == expected(0, 2, 1) and "spare.png" in caplog.text
    write(tmp_path, "val/a/t0.png", "val/b/t0.png")
    for keys in ({"source": "*/a,more"}, {"source": "*/a", "mask": "more"}):
        with pytest.raises(UserError, match="same split folders"):
            opened(target="*/b", **keys)


def listed(root, header, row):
    write(root, "a{k}.png", "b{k}.png")
    rows = [row.format(k=k, split="test" if k == 3 else "train") for k in range(4)]
    (root / "list.csv").write_text("\n".join([header, *rows]))
    return root / "list.csv"


@pytest.mark.parametrize(
    "header", ["target,source", "gt,noisy", "path_target,path_signal", "HR,LR", "GroundTruth,InputPath"]
)
def test_a_list_is_read_by_its_header(tmp_path, header):
    data = opened(path=listed(tmp_path, f"{header},subset", "b{k}.png,a{k}.png,{split}"))
    assert (found(data.train), found(data.test)) == (expected(0, 1)[:3], expected(0, 1)[3:])


def test_advice_works_for_titles_with_commas(tmp_path):
    _, data = as_suggested(listed(tmp_path, '"T1, before","T1, after"', "a{k}.png,b{k}.png"))
    assert found(data.train, data.test) == expected(0, 1)


@pytest.mark.parametrize("folder", ["back\\slash", "com,ma"])
def test_a_written_list_is_read_back_whatever_the_folders_name(tmp_path, folder):
    write(root := tmp_path / folder, "a/{k}.png", "b/{k}.png", "c/{k}.png")
    sides = f"--source={root}/a,{root}/c", f"--target={root}/b"
    assert main(["check", *sides, f"--pairs={tmp_path}/list.csv", f"--output={tmp_path}/check"]) == 0
    data = opened(path=tmp_path / "list.csv")
    assert found(data.train, data.test) == expected(0, 2, 1)


def test_a_bucket_folder_that_cannot_be_listed_is_not_taken_for_empty(bucket, monkeypatch):
    def listed_unless_private(path, ls=bucket.ls, **options):
        if path.endswith("private"):
            raise PermissionError(13, "Forbidden")
        return ls(path, **options)

    bucket.pipe({"gs://data/pairs/a.png": b"", "gs://data/pairs/private/b.png": b""})
    monkeypatch.setattr(bucket, "ls", listed_unless_private)
    with pytest.raises(UserError, match="Cannot list gs://data/pairs/private: Forbidden"):
        paths.walk("gs://data/pairs")


def test_unknown_headers_are_asked_about(tmp_path):
    message, data = as_suggested(path := listed(tmp_path, "before,after", "a{k}.png,b{k}.png"))
    assert "which is the source" in message and found(data.train, data.test) == expected(0, 1)
    assert found(opened(path=path, source="after", target="before", holdout=0).train) == expected(1, 0)


@pytest.mark.parametrize(
    ("name", "group", "said"),
    [
        ("anna{p}/{k}", "auto", "folder"),
        ("patient{p}_z{k}", "auto", "patient0"),
        ("TCGA-{p}_tile_{k}", "auto", "TCGA-0"),
        ("well{p}_t{k}", "auto", "well0"),
        ("study_patient{p}_visit{k}_slice3", "auto", "patient0"),
        ("sub-ctl{p}x_ses-{k}", "auto", "sub-ctl0x"),
        ("BraTS-GLI-0{p}-00{k}/t1", "auto", "BraTS-GLI-00"),
        ("{letter}nna_z{k}", "auto", "start of the name"),
        ("p{p}/slide{k}/0", "auto", "folder"),
        ("slide{p}_x{k}_tile0", "auto", "slide0"),
        ("stain{k}/patient{p}", "auto", "patient0"),
        ("p{p}/visit{k}/slice_003", "auto", "folder"),
        ("anna{p}/visit{k}_tile_3", "auto", "folder"),
        ("day{k}_mouse{p}_slice1", "auto", "mouse0"),
        ("stain{k}/Donor-{p}", "auto", "Donor-0"),
        ("anna{p}/embryo{k}", "auto", "folder"),
        ("slice{k}_P{p}", "auto", "P0"),
        ("img_z{k}_ch1_well{p}", "auto", "well0"),
        ("P{p}z00{k}", "auto", "P0"),
        ("r01c0{p}f0{k}p01-ch1", "auto", "r01c00"),
        ("z{p}_x{k}_y0", "auto", "z0"),
        ("mouse1_slide{p}_{k}", "auto", "slide0"),
        ("{k}-of-{p}", r"of-(\d)", "pattern"),
    ],
)
def test_a_split_keeps_patients_whole_and_says_how(tmp_path, name, group, said):
    for p in range(6):
        write(tmp_path, f"A/{name}.png", f"B/{name}.png", p=p, letter="abcdef"[p], count=5)
    patient = {name.format(p=p, letter="abcdef"[p], k=k): p for p in range(6) for k in range(5)}

    def shared(data):
        return set.intersection(
            *({patient[one.name] for one in own.cases} for own in (data.train, data.test))
        )

    data = opened(path=tmp_path, group=group, holdout=0.3)
    assert not shared(data) and len(data.test) >= 5 and said in data.description.rpartition("groups")[2]
    assert shared(opened(path=tmp_path, group="none", holdout=0.3))
    assert shared(opened(path=tmp_path, reading=1, holdout=0.3))


@pytest.mark.parametrize(
    ("name", "held_out"),
    [
        ("day{k}_mouse{p}", "day0_mouse0 day0_mouse1"),
        ("slice{k}_P{p}", "slice1_P0 slice1_P1 slice2_P0 slice2_P1"),
        ("P{p}z{k}", "P0z2 P1z0"),
    ],
)
def test_a_run_of_the_second_reading_keeps_its_split(tmp_path, name, held_out):
    for p in range(2):
        write(tmp_path, f"A/{name}.png", f"B/{name}.png", p=p)
    assert " ".join(one.name for one in opened(path=tmp_path, reading=2).test.cases) == held_out


@pytest.mark.parametrize("name", ["{slide}_tile{k}", "{slide}{kind[0]}/{k}"])
def test_a_few_named_folders_are_classes_and_hold_the_groups(tmp_path, name):
    for kind in ("tumour", "healthy"):
        for slide in "abcde":
            write(tmp_path, *(f"{side}/{kind}/{name}.png" for side in "AB"), slide=slide, kind=kind)
    data = opened(path=tmp_path, holdout=0.2)
    assert {one.name.split("/")[0] for one in data.train.cases} == {"tumour", "healthy"}
    assert "healthy/a" in data.description and len(data.test) % 4 == 0


def test_a_few_named_patients_keep_their_visits(tmp_path):
    for patient, visit in np.ndindex(3, 3):
        write(tmp_path, *(f"{side}/{'xyz'[patient]}/visit{visit}/{{k}}.png" for side in "AB"))
    assert len(opened(path=tmp_path).test) == 12


def test_a_given_split_that_shares_a_patient_is_warned_of(tmp_path, caplog):
    write(tmp_path, "train/A/sub-{k}_1.png", "train/B/sub-{k}_1.png")
    write(tmp_path, "val/A/sub-{k}_2.png", "val/B/sub-{k}_2.png", count=1)
    opened(path=tmp_path)
    assert "shares 1 patient" in caplog.text and "sub-0" in caplog.text


@pytest.mark.parametrize("turn", [[[0, -1], [1, -1], [2, 1]], [[2, 1], [0, -1], [1, 1]]])
def test_volumes_pair_in_world_space(tmp_path, turn):
    source = nibabel.load(scans.nifti(tmp_path / "A/a.nii", smooth((8, 8, 8)), np.diag([1, 2, 3, 1.0])))
    nibabel.save(source.as_reoriented(turn), scans.placed(tmp_path / "B/a.nii"))
    np.testing.assert_array_equal(*opened(path=tmp_path).train.read(1))
    assert not np.array_equal(*opened(path=tmp_path, reading=1, orientation="stored").train.read(1))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mha", "a.nrrd"])
def test_dicom_pairs_with_other_formats_in_its_own_units(tmp_path, name):
    scans.dicom(tmp_path / "A/a", values := smooth(low=-500, high=900) * 2)
    scans.itk(tmp_path / "B" / name, values)
    np.testing.assert_array_equal(opened(path=tmp_path).train.read(3), [values[3, ..., None]] * 2)


def test_a_finer_target_that_is_not_upscaled_to_is_resampled_and_that_is_said(tmp_path, caplog):
    ramp = np.broadcast_to(np.arange(17, dtype=np.float32), (4, 17, 17))
    scans.nifti(
        tmp_path / "A/a.nii",
        ramp[:, :8, :16:2] + 0.5,
        nibabel.affines.from_matvec(np.diag([2, 2, 1.0]), [0.5, 0, 0]),
    )
    scans.nifti(tmp_path / "B/a.nii", ramp)
    np.testing.assert_allclose(*opened(path=tmp_path, upscale="1").train.read(0))
    assert "is resampled onto" in caplog.text


def test_grids_that_do_not_overlap_are_refused(tmp_path):
    scans.nifti(tmp_path / "A/a.nii", smooth())
    scans.nifti(tmp_path / "B/a.nii", smooth(), nibabel.affines.from_matvec(np.eye(3), [500, 0, 0]))
    with pytest.raises(UserError, match=r"A/a\.nii .*from \(0, 0, 0\).*B/a\.nii .*from \(500, 0, 0\)"):
        opened(path=tmp_path)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"crs": "EPSG:32634"}, "Reproject"),
        ({"transform": scans.UTM.translation(990, 0) @ scans.UTM}, "500995"),
    ],
)
def test_maps_of_other_places_are_refused(tmp_path, other, words):
    scans.geotiff(tmp_path / "A/a.tif", smooth())
    scans.geotiff(tmp_path / "B/a.tif", smooth(), **other)
    with pytest.raises(UserError, match=words):
        opened(path=tmp_path).train.read(0)
