import pickle
import zipfile

import ml_dtypes
import numpy as np
import pytest
from torch_writer import Call, Name, View, save

from bbdm_jax.errors import UserError
from bbdm_jax.interop.torch_file import Placeholder, load_torch

both_formats = pytest.mark.parametrize("legacy", [False, True], ids=["zip", "legacy"])
SIX = np.arange(6, dtype=np.float32)


@both_formats
def test_tensors_keep_their_values_and_types(tmp_path, legacy):
    tensors = {
        "matrix": SIX.reshape(2, 3),
        "scalar": np.array(7, np.int64),
        "empty": np.zeros((0, 3), np.float32),
        "half": SIX.astype(np.float16),
        "brain": SIX.astype(ml_dtypes.bfloat16),
        "mask": SIX > 2,
    }
    loaded = load_torch(save({"step": 3, "model": tensors}, tmp_path / "a.pth", legacy))
    assert loaded["step"] == 3
    for name, tensor in tensors.items():
        np.testing.assert_array_equal(loaded["model"][name], tensor, strict=True)


@both_formats
def test_views_and_parameters(tmp_path, legacy):
    saved = {
        "transposed": View(SIX, 0, (3, 2), (1, 3)),
        "tail": View(SIX, 4, (2,), (1,)),
        "parameter": Call(Name("torch._utils", "_rebuild_parameter"), (SIX, True, {})),
    }
    loaded = load_torch(save(saved, tmp_path / "a.pth", legacy))
    assert loaded["transposed"].tolist() == [[0, 3], [1, 4], [2, 5]]
    assert loaded["tail"].tolist() == [4, 5]
    assert loaded["parameter"].tolist() == SIX.tolist()


@both_formats
@pytest.mark.parametrize(
    "view", [(0, (7,), (1,)), (5, (2,), (1,)), (0, (2, 2), (5, 1)), (-1, (2,), (1,)), (0, (2,), (-1,))]
)
def test_a_view_outside_its_storage_is_refused(tmp_path, legacy, view):
    with pytest.raises(UserError, match="damaged"):
        load_torch(save({"x": View(SIX, *view)}, tmp_path / "a.pth", legacy))


@both_formats
def test_what_a_file_names_is_never_called(tmp_path, legacy):
    marker = tmp_path / "marker"
    saved = {
        "call": Call(Name("os", "mkdir"), (str(marker),)),
        "object": Call(Name("pytorch_lightning.callbacks", "ModelCheckpoint"), (), {"best": 1.0}),
        "weights": SIX,
    }
    loaded = load_torch(save(saved, tmp_path / "a.pth", legacy))
    assert not marker.exists()
    assert isinstance(loaded["call"], Placeholder) and isinstance(loaded["object"], Placeholder)
    assert loaded["weights"].tolist() == SIX.tolist()


@both_formats
def test_a_file_cut_anywhere_is_refused(tmp_path, legacy):
    whole = save({"a": SIX, "b": SIX}, tmp_path / "a.pth", legacy).read_bytes()
    for size in range(16, len(whole), 7):
        (tmp_path / "cut.pth").write_bytes(whole[:size])
        with pytest.raises(UserError, match=r"cut\.pth is cut short"):
            load_torch(tmp_path / "cut.pth")


@pytest.mark.parametrize(
    ("content", "looks_like"),
    [
        (b"", "an empty file"),
        (b"\n<!DOCTYPE html>", "a web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b'\x02\0\0\0\0\0\0\0{"a": 1}', "safetensors"),
        (b"model:\n  name: x\n", "text"),
        (pickle.dumps({"a": 1}), "plain Python pickle"),
    ],
)
def test_a_foreign_file_is_named_for_what_it_is(tmp_path, content, looks_like):
    (tmp_path / "a.pth").write_bytes(content)
    with pytest.raises(UserError, match=looks_like):
        load_torch(tmp_path / "a.pth")


def test_other_archives_folders_and_missing_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    for name, message in [("a.zip", r"zip archive of notes\.txt"), ("", "Cannot read"), ("b", "not exist")]:
        with pytest.raises(UserError, match=message):
            load_torch(tmp_path / name)


def test_files_written_by_pytorch(shared):
    legacy = load_torch(shared / "reference/legacy-format.pth")
    assert {name: (tensor.tolist(), tensor.dtype.name) for name, tensor in legacy.items()} == {
        "a": ([[0, 3], [1, 4], [2, 5]], "float32"),
        "b": ([4, 5, 6], "float16"),
        "c": ([1.5, -2], "bfloat16"),
    }
    lightning = load_torch(shared / "reference/tiny-latent/vqgan.ckpt")
    assert lightning["state_dict"]["quantize.embedding.weight"].shape == (64, 4)
