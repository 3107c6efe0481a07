"""Microscopes' files and containers of arrays. No library writes ND2 or LIF, so this module does."""

import struct

import h5py
import mrcfile
import numpy as np
import pytest
import rasterio
import scipy.io

MICRONS = {"Z": 1.5, "Y": 0.25, "X": 0.25}


def czi(path, values, axes="ZYX", names=(), compression=None, skip=()):
    """`axes` are any of P (scenes), T, Z and C; then Y and X; then perhaps S, for RGB."""
    czilib = pytest.importorskip("pylibCZIrw.czi", reason="pylibCZIrw has no wheel for this Python")
    outer = axes[: axes.index("Y")]
    with czilib.create_czi(str(path), exist_ok=True, compression_options=compression) as file:
        for place in np.ndindex(values.shape[: len(outer)]):
            plane = dict(zip(outer, place, strict=True))
            scene, pixels = plane.pop("P", 0), np.ascontiguousarray(np.atleast_3d(values[place])[..., ::-1])
            if place not in skip:
                file.write(pixels, location=(7 + 5 * scene, -3), plane=plane, scene=scene)
        scales = {f"scale_{name.lower()}": size * 1e-6 for name, size in MICRONS.items()}
        file.write_metadata(channel_names=dict(enumerate(names)), **scales)
    return path


def _variant(entries):
    """Nikon's tagged binary form of a dictionary."""
    content = b""
    for name, value in entries.items():
        kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
        content += (head := struct.pack("<BB", kind, len(name) + 1) + f"{name}\0".encode("utf-16-le"))
        if kind == 11:
            inner = _variant(value)
            content += (
                struct.pack("<IQ", len(value), len(head) + 12 + len(inner)) + inner + bytes(8 * len(value))
            )
        else:
            content += f"{value}\0".encode("utf-16-le") if kind == 8 else struct.pack(" ? I  d"[kind], value)
    return content


def nd2(path, values, axes="ZYX", names=(), frames=None):
    """`axes` are any of T, P and Z; then perhaps C; then Y and X. Only so many `frames` are written."""
    values = values if "C" in axes else np.expand_dims(values, -3)
    *counts, channels, height, width = values.shape
    loop = {}
    for name, count in reversed(list(zip(axes, counts, strict=False))):
        kind, settings = {
            "T": (1, {"dStart": 0.0, "dPeriod": 500.0, "dDuration": 0.0}),
            "P": (2, {"Points": {f"i{k:010}": {"dPosX": float(k)} for k in range(count)}}),
            "Z": (4, {"dZStep": MICRONS["Z"], "dZHigh": MICRONS["Z"] * (count - 1)}),
        }[name]
        inner = {"ppNextLevelEx": {"i0000000000": loop}} if loop else {}
        loop = {"eType": kind, "uLoopPars": settings | {"uiCount": count}} | inner
    planes = np.moveaxis(values, -3, -1).reshape(-1, height, width, channels)[:frames]
    bits = 8 * values.itemsize
    attributes = {"uiWidth": width, "uiHeight": height, "uiComp": channels, "uiSequenceCount": len(planes)}
    attributes |= {
        "uiWidthBytes": width * channels * values.itemsize,
        "uiBpcInMemory": bits,
        "uiBpcSignificant": bits,
    }
    probe = {"pFluorescentProbe": {"m_sName": "dye"}}
    described = {f"a{k}": probe | {"sDescription": (*names, *[""] * channels)[k]} for k in range(channels)}
    picture = {"bCalibrated": True, "dCalibration": MICRONS["X"]}
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": described}
    chunks = {
        b"ImageAttributesLV!": _variant({"SLxImageAttributes": attributes}),
        b"ImageMetadataSeqLV|0!": _variant({"SLxPictureMetadata": picture}),
        **({b"ImageMetadataLV!": _variant({"SLxExperiment": loop})} if loop else {}),
        **{b"ImageDataSeq|%d!" % k: bytes(8) + plane.tobytes() for k, plane in enumerate(planes)},
    }

    def chunk(name, data, room):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    content, table = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        table += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data, 4072)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", table, 32))
    return path


def lif(path, values, axes="ZYX", series=("Series001",)):
    """`axes` are any of M (tiles), T, Z and C; then Y and X. Each further series is brighter by 1."""
    strides = dict(zip(axes, np.ascontiguousarray(values).strides, strict=True))
    sizes, steps = dict(zip(axes, values.shape, strict=True)), {n: s * 1e-6 for n, s in MICRONS.items()}
    channels = "".join(
        f'<ChannelDescription DataType="{int(values.dtype.kind == "f")}" ChannelTag="0" '
        f'Resolution="{8 * values.itemsize}" NameOfMeasuredQuantity="" Min="0" Max="1" Unit="" '
        f'LUTName="Gray" IsLUTInverted="0" BytesInc="{k * strides.get("C", 0)}" BitInc="0"/>'
        for k in range(sizes.get("C", 1))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{" XYZT     M".index(name)}" NumberOfElements="{size}" Origin="0" '
        f'Length="{(size - 1) * steps.get(name, 1)}" Unit="m" BitInc="0" BytesInc="{strides[name]}"/>'
        for name, size in sizes.items()
        if name != "C"
    )
    images = "".join(
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>'
        f'{dimensions}</Dimensions></ImageDescription></Image></Data><Memory Size="{values.nbytes}" '
        f'MemoryBlockID="MemBlock_{k}"/></Element>'
        for k, name in enumerate(series)
    )
    xml = f'<LMSDataContainerHeader Version="2"><Element Name="e"><Children>{images}</Children></Element>'
    xml = (xml + "</LMSDataContainerHeader>").encode("utf-16-le")
    content = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    for k in range(len(series)):
        name = f"MemBlock_{k}".encode("utf-16-le")
        content += struct.pack("<IIBQBI", 0x70, len(name) + 14, 0x2A, values.nbytes, 0x2A, len(name) // 2)
        content += name + (values + k).tobytes()
    path.write_bytes(content)
    return path


def mrc(path, values, angstroms=(2.0, 3.0, 4.0)):
    mrcfile.write(path, values, overwrite=True, voxel_size=angstroms)
    return path


def hdf5(path, values, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("volumes/raw", data=values, **options)
    return path


def mat(path, values, **options):
    scipy.io.savemat(path, {"data": values, "gain": 2.0, "note": "text"}, appendmat=False, **options)
    return path


def mat73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"] = values.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    return path


def npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)
    return path


def jpeg2000(path, bands, **place):
    count, height, width = bands.shape
    lossless = {"reversible": "YES", "quality": 100, "codec": "JP2"}
    with rasterio.open(
        path, "w", "JP2OpenJPEG", width, height, count, dtype=bands.dtype, **lossless, **place
    ) as file:
        file.write(bands)
    return path


WRITERS = {
    "czi": czi,
    "nd2": nd2,
    "lif": lif,
    "mrc": mrc,
    "hdf5": hdf5,
    "mat": mat,
    "npz": lambda path, values: npz(path, image=values),
    "jpeg2000": lambda path, values: jpeg2000(path, values[:1]),
}
"""Each takes a path, and slices x rows x columns."""
