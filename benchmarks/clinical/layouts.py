"""nnUNetJoint_predict on one real patient in every layout, and on folders of 10 and 100 cases.

    python benchmarks/clinical_folder.py CASE MODEL WORK

CASE is a BraTS case's folder. The clean result is that of nnU-Net's own predictor on its files.
"""

import argparse
import os
import shutil
import subprocess
import time
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nnunet_joint.cli.console import command
from nnunet_joint.errors import InputError
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.io.formats import read_image, read_labels
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.io.nifti import write_image
from nnunet_joint.selftest.workspace import Workspace, installed

# The end of a BraTS file's name: (BIDS suffix, a scanner's series description).
_NAMES = {
    "t1": ("T1w", "t1_mprage_tra"),
    "t1ce": ("ce-gad_T1w", "t1_mprage_tra_KM"),
    "t2": ("T2w", "t2_tse_tra"),
    "flair": ("FLAIR", "t2_tirm_tra_dark-fluid"),
}


def write_dicom(folder: Path, source: Path, description: str, series: int) -> None:
    """By SimpleITK, which shares no code with our reader."""
    folder.mkdir(parents=True)
    image, writer = sitk.ReadImage(str(source), sitk.sitkInt16), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for index in range(image.GetDepth()):
        tags = {
            **{"0008|0060": "MR", "0008|103e": description, "0020|0052": "2.25.1"},
            **{"0020|000d": "2.25.2", "0020|000e": f"2.25.3.{series}", "0008|0018": f"2.25.4.{series}.{index + 1}"},
            "0020|0032": "\\".join(map(str, image.TransformIndexToPhysicalPoint((0, 0, index)))),
            "0020|0037": "\\".join(map(str, np.reshape(image.GetDirection(), (3, 3)).T[:2].ravel())),
        }
        one = image[:, :, index]
        for tag, value in tags.items():
            one.SetMetaData(tag, value)
        writer.SetFileName(str(folder / f"{index}.dcm"))
        writer.Execute(one)


def write_layouts(case: Path, work: Path) -> None:
    for folder in ("clean", "scans/subject", "scans/sub-1/anat", "scans/reoriented", "scans/moved", "scans/skull"):
        (work / folder).mkdir(parents=True)
    scans = work / "scans"
    for channel, (word, (suffix, description)) in enumerate(_NAMES.items()):
        source = case / f"{case.name}_{word}.nii.gz"
        shutil.copy(source, work / "clean" / f"clean_{channel:04d}.nii.gz")
        shutil.copy(source, scans / "subject" / f"subject_{word}.nii.gz")
        shutil.copy(source, scans / "sub-1" / "anat" / f"sub-1_{suffix}.nii.gz")
        write_dicom(scans / "series" / str(channel), source, description, channel + 1)
        turned = nibabel.Nifti1Image.from_filename(source).as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
        nibabel.save(turned, scans / "reoriented" / f"{word}.nii.gz")
        voxels, grid = read_image(source)
        write_image(scans / "skull" / f"{word}.nii.gz", with_scalp(voxels, grid) if word == "t1" else voxels, grid)
        write_image(scans / "moved" / f"{word}.nii.gz", moved(voxels, grid) if word == "flair" else voxels, grid)


def moved(voxels: np.ndarray, grid: Grid) -> np.ndarray:
    """Resampled after a turn of 5° and a shift of 5 mm, on an isotropic grid."""
    turn, centre = Rotation.from_rotvec(np.radians(5) * np.array([0.6, 0, 0.8])).as_matrix(), np.divide(grid.shape, 2)
    return ndimage.affine_transform(voxels, turn, centre - turn @ centre + [3, 4, 0] / grid.spacing_mm, order=1)


def with_scalp(t1: np.ndarray, grid: Grid) -> np.ndarray:
    """Simulated: dark bone for 8 mm, then bright fat."""
    distance, level = ndimage.distance_transform_edt(t1 == 0, grid.spacing_mm), t1[t1 != 0].mean()
    return np.select([distance == 0, distance < 8, distance < 18], [t1, 0.15 * level, 1.5 * level]).astype(np.float32)


def cost(scans: Path, output: Path, model: Path) -> str:
    program = installed("nnUNetJoint_predict")
    process = subprocess.Popen([program, "-i", scans, "-o", output, "-m", model], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise InputError(f"nnUNetJoint_predict failed on {scans}. See {output / 'report.html'}.")
    return f"{usage.ru_utime + usage.ru_stime:.0f} processor seconds, {usage.ru_maxrss / 2**20:.2f} GB"


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("case", "model", "work"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    work, model = arguments.work, arguments.model
    write_layouts(arguments.case, work)
    Workspace(work).run(
        *("nnUNetv2_predict_from_modelfolder", "-i", work / "clean", "-o", work / "clean result", "-m", model),
        *("-f", "all", "-device", "cpu", "-npp", 1, "-nps", 1),
    )
    print("All layouts:", cost(work / "scans", work / "results", model))
    clean, grid = read_labels(work / "clean result" / "clean.nii.gz")
    t1, _ = read_image(work / "clean" / "clean_0000.nii.gz")
    for path in sorted((work / "results").glob("*.nii.gz")):
        print(
            f"{path.name}: {100 * np.mean((read_labels_onto(path, grid) == clean)[t1 != 0]):.2f}% of the brain agrees"
        )

    # The middle 90 mm of the T1, so that a hundred cases take minutes.
    centre, half = np.argwhere(t1).mean(axis=0).astype(int), (45 / grid.spacing_mm).astype(int)
    block = t1[tuple(map(slice, centre - half, centre + half))]
    for count in (10, 100):
        (scans := work / f"{count} cases").mkdir()
        for index in range(count):
            write_image(scans / f"p{index}_t1.nii.gz", block, Grid(block.shape, grid.affine))
        start = time.monotonic()
        print(f"{count} cases: {cost(scans, work / f'{count} results', model)}, {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
