"""One scan as other programs would have saved it. Each function maps an image and its channel to a new image."""

import nibabel
import numpy as np
from nibabel import Nifti1Image, orientations


def _reoriented(image, codes):
    turn = orientations.ornt_transform(orientations.io_orientation(image.affine), orientations.axcodes2ornt(codes))
    return image.as_reoriented(turn)


def reoriented(image, channel):
    return _reoriented(image, "PIL")


def each_modality_in_its_own_orientation(image, channel):
    return _reoriented(image, ("LAS", "SRP", "RPI", "ALS")[channel])


def four_axes(image, channel):
    return Nifti1Image(image.get_fdata()[..., None], image.affine)


def nan_outside(image, channel):
    voxels = image.get_fdata(dtype=np.float32)
    return Nifti1Image(np.where(voxels == 0, np.nan, voxels), image.affine)


def sheared(image, channel):
    shear = np.eye(4)
    shear[0, 1], shear[2, 0] = 0.004, -0.002
    return Nifti1Image(image.get_fdata(), shear @ image.affine)


def scaled(image, channel):
    """Stored as integers, for which nibabel chooses a slope and an intercept that do not bring back an exact 0."""
    return Nifti1Image(image.get_fdata() * 0.0137, image.affine, dtype=np.int16)


def offset(image, channel):
    return Nifti1Image(image.get_fdata() - 1024, image.affine)


def last_modality_cropped(image, channel):
    inside = np.argwhere(image.get_fdata())
    return image.slicer[tuple(map(slice, inside.min(0), inside.max(0) + 1))] if channel == 3 else image


def headers_rounded(image, channel):
    return Nifti1Image(image.get_fdata(), image.affine + np.diag([1e-5 * channel] * 3 + [0]))


def big_endian(image, channel):
    return Nifti1Image(image.get_fdata(), image.affine, nibabel.Nifti1Header(endianness=">"), dtype=">f4")


def qform_only(image, channel):
    copy = _reoriented(image, "LPS")
    copy.set_qform(copy.affine, code=1)
    copy.set_sform(None, code=0)
    return copy


def nifti_2(image, channel):
    return nibabel.Nifti2Image(image.get_fdata(), image.affine)


WAYS = [
    reoriented,
    each_modality_in_its_own_orientation,
    four_axes,
    nan_outside,
    sheared,
    scaled,
    offset,
    last_modality_cropped,
    headers_rounded,
    big_endian,
    qform_only,
    nifti_2,
]


def resave(files, way, folder):
    """Write a case's files, given in channel order, as the case `way.__name__`."""
    paths = [folder / f"{way.__name__}_{channel:04d}.nii.gz" for channel in range(len(files))]
    for channel, (file, path) in enumerate(zip(files, paths, strict=True)):
        nibabel.save(way(nibabel.load(file), channel), path)
    return paths
