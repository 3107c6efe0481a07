"""Small files that claim absurd sizes are refused before anything is allocated for them."""

import gzip
import json
import struct
import sys

import h5py
import nibabel
import numpy as np
import pytest
import scans
import tifffile
import zarr
from subprocesses import Process

MODULO = (
    '<StructuredAnnotations><XMLAnnotation ID="a" Namespace="modulo"><Value><Modulo>'
    '<ModuloAlongT Start="0" End="999999999"/></Modulo></Value></XMLAnnotation></StructuredAnnotations>'
)
READER = """
import re, sys
from bbdm_jax.errors import UserError
from bbdm_jax.formats.scan import Scan
for path in sys.argv[1:]:
    try:
        Scan(path).read(slice(1), slice(1), slice(1))
        print("read", path)
    except UserError as error:
        print("refused", error)
# getrusage would count the parent's peak too.
print("peak", 1024 * int(re.search(r"VmHWM:(.*)kB", open("/proc/self/status").read())[1]))
"""


def absurd_files(folder):
    plane = np.zeros((8, 8), np.uint8)
    for k, (old, new) in enumerate(
        [
            ('SizeZ="1"', 'SizeZ="1000000000"'),
            ('PlaneCount="1"', 'PlaneCount="999999999"'),
            ("</OME>", MODULO + "</OME>"),
        ]
    ):
        path = scans.ome_tiff(folder / f"planes{k}.ome.tif", plane, "YX")
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(old, new).encode())

    header = nibabel.Nifti1Header()
    header.set_data_shape((2, 2, 2))
    header["vox_offset"] = 2**31
    extension = header.binaryblock + b"\1\0\0\0" + struct.pack("<ii", 2**31 - 352, 6)
    (folder / "extension.nii").write_bytes(extension)
    (folder / "extension.nii.gz").write_bytes(gzip.compress(extension + bytes(10**6)))
    header.set_data_shape((15_000, 15_000, 4))
    header["vox_offset"] = 352
    (folder / "slices.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(99)))

    text = "NRRD0004\ntype: double\ndimension: 3\nsizes: 960 960 960\nendian: little\nencoding: {}\n"
    (folder / "raw.nrrd").write_bytes(text.format("raw").encode() + b"\n" + bytes(900))
    (folder / "gzip.nrrd").write_bytes(text.format("gzip").encode() + b"\n" + gzip.compress(bytes(900)))
    text = "NDims = 3\nDimSize = 960 960 960\nElementType = MET_DOUBLE\nElementDataFile = LOCAL\n"
    (folder / "a.mha").write_bytes(text.encode() + bytes(900))

    zarr.create_array(folder / "chunk.zarr", data=plane + 1, zarr_format=2)
    described = json.loads((path := folder / "chunk.zarr/.zarray").read_text())
    path.write_text(json.dumps(described | {"chunks": [900_000, 900_000]}))
    zarr.create_array(
        folder / "shard.zarr", shape=(8, 8), dtype="u1", chunks=(1, 1), shards=(900_000, 900_000)
    )
    with h5py.File(folder / "chunk.h5", "w") as file:
        file.create_dataset("a", (8, 8), "u1", maxshape=(None, None), chunks=(60_000, 60_000))
    return sorted(folder.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its peak memory from /proc")
def test_each_is_refused_by_name_in_little_memory(tmp_path):
    files = absurd_files(tmp_path)
    with Process(files, program=("-c", READER)) as reader:
        output = reader.ends_with(0)
    assert [file.name for file in files if f"refused {file}" not in output] == [], output
    assert output.count("declares chunks") == 3, output
    assert int(output.split()[-1]) < 2**30
