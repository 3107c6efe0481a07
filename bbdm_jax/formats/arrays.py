"""Array files with little or no axis metadata: NumPy's .npy and .npz, HDF5, and MATLAB's .mat."""

import functools
import math
import threading
import zipfile
from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.formats import ome
from bbdm_jax.formats.axes import Axes, Index, if_known, of_array, one_image, read_raw
from bbdm_jax.formats.format import Begin, Format, Geometry, Header, Opened, Source, Values, Zoom, library

_PARSING = threading.Lock()
"""NumPy reads a header with Python's own parser, which in some releases is not safe on several threads."""
_ROWS = 256  # Written at once.


def _opened(
    source: Source,
    shape: tuple[int, ...],
    dtype: np.dtype,
    stored: Callable[[Index], np.ndarray],
    marked: str = "",
    microns: Sequence[float] = (0, 0, 0),
) -> Opened:
    """`marked` are the axis names that the file gives. `data.axes` overrides them."""
    given, path = source.reading.axes, f"{source.path}/{source.member}".rstrip("/")
    names = given if len(given) == len(shape) else marked * (len(marked) == len(shape))
    if not (names or len(shape) in (2, 3)) or dtype.kind not in "buif" or not math.prod(shape):
        raise UserError(
            f"{path} holds {dtype} values of shape {shape}, not an image. Save numbers as height x width, "
            "or height x width x channels, one image a file; or name a stack's axes with data.axes."
        )
    if not names and source.reading.legacy.plain_tiffs:
        names = one_image(shape)
    axes = Axes(names, shape) if names else of_array(shape, path)
    header, read = axes.opened(dtype, stored)
    is_reordered = names == given and names not in "YXC" and not source.reading.legacy.arrays_as_pictures
    if header.is_stack or any(microns) or is_reordered:
        header = header._replace(geometry=ome.geometry(axes, [size / 1000 for size in microns]))
    return header, read


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    with _PARSING:
        return read_header(file)


def _open_npy(source: Source) -> Opened:
    (shape, by_columns, dtype), file = _npy_header(source.file), source.file
    stored = functools.partial(read_raw, file, file.tell(), shape, dtype, by_columns=by_columns)
    header, read = _opened(source, shape, dtype, stored)
    if header.geometry:  # Its outputs are .npy too.
        axes = header.geometry.native.axes
        header = header._replace(geometry=Geometry(np.eye(4), "", axes, axes.names.encode()))
    return header._replace(reads="regions"), read


def _write_npy(values: Values, like: Header, begin: Begin) -> None:
    _, height, width, channels = values.shape
    with begin(0) as file:
        if like.geometry:
            np.save(file, like.geometry.native.with_channels(channels).stored(values[:]))
            return
        shape = (height, width, channels)[: 2 + (channels > 1)]
        np.lib.format.write_array_header_1_0(
            file, {"descr": values.dtype.str, "fortran_order": False, "shape": shape}
        )
        for top in range(0, height, _ROWS):
            file.write(values[0, top : top + _ROWS].tobytes())


def _zoom_npy(geometry: Geometry, zoom: Zoom) -> Geometry:
    return geometry._replace(native=geometry.native.zoomed(zoom))


def _is_image(shape: Sequence[int], dtype: np.dtype) -> bool:
    return dtype.kind in "buifc" and sum(size > 1 for size in shape) > 1


def _open_npz(source: Source) -> Opened:
    """CSBDeep's files name their axes in an array `axes`. Its S counts separate patches."""
    archive = zipfile.ZipFile(source.file)
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    headers = {name: _npy_header(archive.open(f"{name}.npy")) for name in names}

    def load(name: str) -> np.ndarray:
        shape, _, dtype = headers[name]
        source.require_bytes(math.prod(shape) * dtype.itemsize, compressed=True)
        with _PARSING:
            return np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)

    chosen = source.choose({name: name for name in names if _is_image(*headers[name][::2])})
    is_marked = "axes" in headers and headers["axes"][2].kind == "U" and not source.reading.axes
    marked, (shape, _, dtype) = str(load("axes")) if is_marked else "", headers[chosen]
    header, read = _opened(
        source, shape, dtype, lambda i: load(chosen)[i], if_known(marked.replace("S", "T"))
    )
    return header._replace(period=header.period or int("S" in marked and "Z" not in marked)), read


def _open_hdf5(source: Source, by_columns: bool = False) -> Opened:
    """MATLAB stores its arrays `by_columns`. `element_size_um` is how Fiji and ilastik give a spacing."""
    h5py = library("h5py", "hdf5", source.path)
    file, found = source.cleanup.enter_context(h5py.File(source.file, "r")), list[str]()
    file.visit(found.append)
    arrays = {name: file[name] for name in found if isinstance(file[name], h5py.Dataset)}
    array = source.choose(
        {name: one for name, one in arrays.items() if _is_image(one.shape or (), one.dtype)}
    )
    source.require_chunks(array.chunks or ())
    plist = array.id.get_create_plist()
    for code, *_, name in map(plist.get_filter, range(plist.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise NotImplementedError(f"the HDF5 filter {name.decode() or code}, where gzip would do")
    if "minc-2.0" in file or {"scale_factor", "add_offset"} & set(array.attrs):
        raise NotImplementedError("the scaled values of MINC or NetCDF")
    if array.external or array.is_virtual:
        raise NotImplementedError("values that lie in other files")
    if by_columns:
        header, read = _opened(source, array.shape[::-1], array.dtype, lambda index: array[index[::-1]].T)
    else:
        marked = if_known("".join(dimension.label for dimension in array.dims).upper())
        microns = [0, 0, 0, *np.ravel(array.attrs.get("element_size_um", []))][-3:]
        header, read = _opened(source, array.shape, array.dtype, array.__getitem__, marked, microns)
    return header._replace(reads="regions"), read


def _open_mat(source: Source) -> Opened:
    from scipy.io import matlab  # Slow to import.

    if matlab.matfile_version(source.file)[0] == 2:
        return _open_hdf5(source, by_columns=True)
    types: dict[str, Any] = {"logical": "bool", "double": "f8", "single": "f4"}
    types |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}
    held = [
        (name, shape, np.dtype(types.get(kind, "O"))) for name, shape, kind in matlab.whosmat(source.file)
    ]
    name, shape, dtype = source.choose({one[0]: one for one in held if _is_image(*one[1:])})
    source.require_bytes(math.prod(shape), compressed=True)

    def stored(index: Index) -> np.ndarray:
        values = matlab.loadmat(source.file, variable_names=[name])[name][index]
        return values if values.dtype.kind == "c" else values.astype(dtype)  # It may be stored narrower.

    return _opened(source, shape, dtype, stored)


FORMATS = [
    Format("npy", ".npy", (".npy",), rb"\x93NUMPY", _open_npy, _write_npy, zoom=_zoom_npy),
    Format(
        "npz", ".npz", (".npz",), rb"PK\x03\x04.{26}[^\0]*\.npy", _open_npz, container=True, optional=True
    ),
    Format("hdf5", "HDF5", (".h5", ".hdf5"), rb"\x89HDF\r\n", _open_hdf5, container=True, optional=True),
    Format("mat", "MAT", (".mat",), rb"MATLAB \d", _open_mat, container=True, optional=True),
]
