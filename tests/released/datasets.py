"""Three tiny simulated datasets, which together take every branch of the training's loader."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
from released.first_steps import NESTED, OWN_NAMES, PLANS, STANDARD
from released.public import run_command

NESTED_RECIPE = """
name = "Nested"
grouping = "structures"

[[source]]
layout = "neuromorphometrics"
path = "small/controls"

[[source]]
layout = "brats2018"
path = "small/patients"

[[source]]
name = "maps"
layout = "label_maps"
path = "small/maps"

[[source]]
name = "shapes"
layout = "label_maps"
path = "small/shapes"
labels = { white_matter_lesion = "mask" }

[[source]]
name = "masks"
path = "small/masks"
files = { T2 = "{subject}_t2", FLAIR = "{subject}_flair", labels = "{subject}_seg" }
labels = { whole_tumour = "mask" }

[[source]]
layout = "unlabelled"
path = "small/ward"
"""

OWN_NAMES_RECIPE = """
name = "OwnNames"
channels = ["PD", "DWI"]

[classes]
shell = "tissue"
middle = "tissue"
infarct = "lesion"

[[source]]
name = "healthy"
path = "small/healthy"
files = { PD = "{subject}_pd", labels = "{subject}_labels" }
labels = { shell = 1, middle = [2, 3, 5, 6], ignore = 4 }
healthy = true

[[source]]
name = "stroke"
path = "small/stroke"
files = { PD = "{subject}_t1", DWI = "{subject}_flair", labels = "{subject}_seg" }
labels = { infarct = "mask" }
"""

# A simulated control's labels: in FreeSurfer's numbering on the left and on the right, and numbered from 1.
SIDES = {100: (3, 42), 44: (2, 41), 57: (10, 49), 51: (4, 43), 38: (8, 47), 35: (16, 16)}
VENTRICLES, OUTER_FLUID, SKULL = 51, 24, 500
# The cohort is drawn at 10 mm. On such voxels no blur, thick slice or mass effect would act, so headers give this.
SMALL_SPACING_MM = 2.5


def make_datasets(write_cohort):
    """Raw and preprocessed, in the working directory.

    STANDARD has controls, patients and a pseudo-healthy scan, in six tissues. NESTED has left and right structures
    from a label map without a scan, sets of them, tumours with and without parts, a patient without a T1, a lesion's
    mask without a scan, and an unlabelled scan. OWN_NAMES has other channels and classes, and an ignore label.
    """
    write_cohort(Path("cohort"), subjects=2, spacing_mm=10, seed=0)
    shutil.rmtree("cohort/truth")
    controls = ["--source", "neuromorphometrics", "cohort/controls"]
    patients = ["--source", "brats2018", "cohort/patients"]
    run_command("convert", ["-d", STANDARD, *controls, *patients])
    run_command("pseudo_healthy", ["-d", STANDARD, "--atlases", 1])

    write_cohort(Path("drawn"), subjects=5, spacing_mm=10, seed=1)
    write_small_sources(Path("drawn"), Path("cohort/small"))
    shutil.rmtree("drawn")
    for dataset, recipe in ((NESTED, NESTED_RECIPE), (OWN_NAMES, OWN_NAMES_RECIPE)):
        path = Path("cohort/recipe.toml")
        path.write_text(recipe)
        run_command("convert", ["-d", dataset, "--recipe", path])
        path.unlink()

    for dataset in (STANDARD, NESTED, OWN_NAMES):
        preprocess(int(dataset))
    write_nested_splits()


def write_small_sources(drawn, target):
    def read(name):
        return np.asanyarray(nibabel.load(drawn / f"{name}.nii.gz").dataobj)

    def write(name, voxels, spacing_mm=SMALL_SPACING_MM):
        path = target / f"{name}.nii.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        nibabel.save(nibabel.Nifti1Image(voxels, np.diag([spacing_mm] * 3 + [1])), path)

    def copy_patient(subject, folder, endings):
        for ending in endings:
            write(f"{folder}/{subject}_{ending}", read(f"patients/{subject}_{ending}"))

    for subject in ("1000", "1001"):
        for ending in ("SS", "glm"):
            write(f"controls/{subject}_{ending}", read(f"controls/{subject}_{ending}"))
        copy_patient(subject, "patients", ["t1", "t1ce", "t2", "flair", "seg"])
        copy_patient(subject, "stroke", ["t1", "flair", "seg"])
        labels = read(f"controls/{subject}_glm")
        numbered = np.select([labels == value for value in SIDES], range(1, len(SIDES) + 1))
        write(f"healthy/{subject}_labels", numbered.astype(np.uint8))
        write(f"healthy/{subject}_pd", read(f"controls/{subject}_SS"))
    copy_patient("1002", "masks", ["t2", "flair", "seg"])
    copy_patient("1003", "ward", ["t1", "flair"])

    labels = read("controls/1004_glm")
    write("shapes/lesion", np.roll(labels == VENTRICLES, 2, axis=0).astype(np.uint8))

    # On the coarse voxels, the converter would take the brainstem for a class of one side, and forbid mirroring.
    finer = np.ones((2, 2, 2), np.int16)
    labels = np.kron(labels, finer)
    head = np.kron(np.where(read("patients/1004_t1") > 0, OUTER_FLUID, SKULL), finer)
    is_right = np.indices(labels.shape)[0] >= len(labels) // 2
    for value, (left, right) in SIDES.items():
        head = np.where(labels == value, np.where(is_right, right, left), head)
    write("maps/atlas", head.astype(np.int16), SMALL_SPACING_MM / 2)


def preprocess(dataset):
    """For a network of four features, on patches that are smaller than the brains."""
    from nnunetv2.experiment_planning import plan_and_preprocess_api as stock
    from nnunetv2.experiment_planning.dataset_fingerprint.fingerprint_extractor import DatasetFingerprintExtractor

    extractor = DatasetFingerprintExtractor(dataset, num_processes=1)
    extractor.num_foreground_voxels_for_intensitystats = 10**4  # nnU-Net's 10⁸ take half a minute.
    extractor.run()
    stock.plan_experiments([dataset], "JointPlannerCPU")
    (path,) = Path("nnUNet_preprocessed").glob(f"Dataset{dataset:03d}_*/{PLANS}.json")
    plans = json.loads(path.read_text())
    for configuration in plans["configurations"].values():
        network = configuration["architecture"]["arch_kwargs"]
        network["features_per_stage"] = [4] * network["n_stages"]
        configuration["patch_size"] = [8, 12, 10][-len(configuration["patch_size"]) :]
        configuration["batch_size"] = 4
        # The voxels are cubes, so slices need no data of their own.
        configuration["data_identifier"] = f"{PLANS}_3d_fullres"
    path.write_text(json.dumps(plans))
    stock.preprocess([dataset], PLANS, ["3d_fullres"], [1])


def write_nested_splits():
    """The second fold does not train on the patient without a T1."""
    validation = ["neuromorphometrics_1001", "brats2018_1001"]
    with_t1, without_t1 = ["neuromorphometrics_1000", "brats2018_1000"], ["masks_1002"]
    splits = [{"train": with_t1 + without_t1, "val": validation}, {"train": with_t1, "val": validation + without_t1}]
    (folder,) = Path("nnUNet_preprocessed").glob(f"Dataset{int(NESTED):03d}_*")
    (folder / "splits_final.json").write_text(json.dumps(splits))
