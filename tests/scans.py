"""Small scans, each written by its field's own library. Volumes are given as slices x rows x columns."""

import warnings

import nibabel
import numpy as np
import pydicom
import rasterio
import SimpleITK
import tifffile
import zarr
from scipy import ndimage
from scipy.spatial.transform import Rotation

TILT = Rotation.from_euler("xyz", [10, -20, 15], degrees=True).as_matrix()
ORIGIN, SPACING = (-20.0, 7.5, 31.0), (0.7, 0.9, 2.5)
UTM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_100_000)


def smooth(shape=(5, 12, 14), seed=0, low=100, high=1100, dtype=np.int16):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return (low + (high - low) * (values - values.min()) / np.ptp(values)).astype(dtype)


def placed(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def nifti(path, values, affine=None):
    nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4) if affine is None else affine), placed(path))
    return path


def read_nifti(path):
    return np.asarray(nibabel.load(path).dataobj).T


def itk(path, values):
    image = SimpleITK.GetImageFromArray(values)
    image.SetOrigin(ORIGIN)
    image.SetSpacing(SPACING)
    image.SetDirection(TILT.ravel().tolist())
    SimpleITK.WriteImage(image, placed(path))
    return path


def dicom(folder, values, modality="CT", ending=".dcm", label=None, **tags):
    """On the grid of `itk`. Neither the names nor the instance numbers follow the slices' order."""
    uids = {key: pydicom.uid.generate_uid() for key in ("SeriesInstanceUID", "StudyInstanceUID")}
    for z, number in enumerate(np.random.default_rng(1).permutation(len(values)).tolist()):
        one = pydicom.Dataset()
        one.update(uids | {"Modality": modality, "PatientID": "p7", "InstanceNumber": number} | tags)
        one.SOPClassUID, one.FrameOfReferenceUID = pydicom.uid.CTImageStorage, "1.2.3"
        one.ImagePositionPatient = (ORIGIN + z * SPACING[2] * TILT[:, 2]).round(6).tolist()
        one.ImageOrientationPatient = TILT.T[:2].ravel().round(8).tolist()
        one.PixelSpacing, one.SliceThickness = [SPACING[1], SPACING[0]], 1
        one.RescaleSlope, one.RescaleIntercept = 2, -1024
        one.SeriesDescription = label
        one.set_pixel_data(((values[z] + 1024) // 2).astype(np.uint16), "MONOCHROME2", 16)
        one.save_as(placed(folder / f"{label or 'im'}{number}{ending}"), enforce_file_format=True)
    return folder


def dicom_file(stored, photometric="MONOCHROME2", **tags):
    """A dataset of these stored values, to change or to save."""
    one = pydicom.Dataset()
    one.update({"SOPClassUID": pydicom.uid.MRImageStorage, "Modality": "MR"} | tags)
    one.set_pixel_data(stored, photometric, 8 * stored.itemsize)
    return one


def read_series(folder):
    reader = SimpleITK.ImageSeriesReader()
    reader.SetFileNames(reader.GetGDCMSeriesFileNames(str(folder)))
    return reader.Execute()


def geotiff(path, bands, transform=UTM, crs="EPSG:32633", **options):
    count, height, width = bands.shape
    with rasterio.open(
        placed(path), "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
    return path


def imagej(path, values, axes="ZYX"):
    metadata = {"axes": axes, "spacing": 0.5, "unit": "um"}
    tifffile.imwrite(placed(path), values, imagej=True, resolution=(4, 5), metadata=metadata)
    return path


def ome_tiff(path, values, axes="ZYX", **options):
    metadata = {"axes": axes, "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 1.5}
    tifffile.imwrite(placed(path), values, ome=True, photometric="minisblack", metadata=metadata, **options)
    return path


def ome_zarr(path, values, axes="zyx", version=3):
    transforms = [
        {"type": "scale", "scale": [1.0, 1.0, 2.0, 0.5, 0.25][-len(axes) :]},
        {"type": "translation", "translation": [0.0, 0.0, 3.0, 4.0, 5.0][-len(axes) :]},
    ]
    kinds = [{"name": name, "type": {"t": "time", "c": "channel"}.get(name, "space")} for name in axes]
    multiscales = [{"axes": kinds, "datasets": [{"path": "s0", "coordinateTransformations": transforms}]}]
    described = {"multiscales": multiscales}
    attributes = {"ome": described | {"version": "0.5"}} if version == 3 else described
    group = zarr.create_group(placed(path), zarr_format=version, attributes=attributes)
    group.create_array("s0", data=values, chunks=(2,) * (len(axes) - 2) + (8, 8))
    return path


def read_geotiff(path):
    """The bands, masked where there are no data."""
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        return file.read(masked=True)
