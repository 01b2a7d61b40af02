"""A label map as a DICOM Segmentation of the series that it was made from."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import highdicom
import numpy as np
from pydicom.sr.coding import Code

from nnunet_joint.dataset.colours import class_colours
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.errors import InputError
from nnunet_joint.files import written_atomically
from nnunet_joint.imaging import dicom
from nnunet_joint.intake.cases import Input

_CATEGORIES = {
    "tissue": Code("91723000", "SCT", "Anatomical Structure"),
    "lesion": Code("49755003", "SCT", "Morphologically Abnormal Structure"),
}
_GENERAL = {"tissue": Code("12738006", "SCT", "Brain"), "lesion": Code("52988006", "SCT", "Lesion")}
_TYPES = {
    "grey_matter": Code("389081007", "SCT", "Gray Matter"),
    "white_matter": Code("68523003", "SCT", "Cerebral White Matter"),
    "ventricles": Code("35764002", "SCT", "Brain ventricle"),
    "cerebellum": Code("113305005", "SCT", "Cerebellum"),
    "brainstem": Code("15926001", "SCT", "Brainstem"),
    "necrosis": Code("6574001", "SCT", "Necrosis"),
    "oedema": Code("79654002", "SCT", "Edema"),
}
# The standard lets these be empty, and anonymisers often remove them.
_MAY_BE_EMPTY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *("AccessionNumber", "StudyID", "StudyDate", "StudyTime"),
)


def write_segmentation(path: Path, labels: np.ndarray, source: Input, dataset: JointDataset) -> None:
    """`labels` lie on the grid of the series. A segment's number is its label."""
    stack = dicom.stack_of(source.series, source.path)
    headers = [dicom.read_header(file) for file in stack.files]
    if not headers[0].get("FrameOfReferenceUID"):
        raise InputError(f"{source.path} has no FrameOfReferenceUID, which a DICOM-SEG needs. Export it with one.")
    with dicom.quietly():
        for header in headers:
            for keyword in _MAY_BE_EMPTY:
                header.setdefault(keyword, "")
            if "PixelSpacing" in header and not header.get("SliceThickness"):
                header.SliceThickness = f"{stack.grid.spacing_mm[2]:.6g}"
        segmentation = highdicom.seg.Segmentation(
            source_images=headers,
            pixel_array=np.ascontiguousarray(labels.T[np.argsort(stack.order)]),
            segmentation_type="BINARY",
            segment_descriptions=_segments(dataset),
            series_instance_uid=highdicom.UID(),
            series_number=9000,
            sop_instance_uid=highdicom.UID(),
            instance_number=1,
            manufacturer="nnunet-joint",
            manufacturer_model_name="nnunet-joint",
            software_versions=version("nnunet-joint"),
            device_serial_number="0",
            series_description="Tissue and lesions, for research use",
            specific_character_set="ISO_IR 192",
        )
        with written_atomically(path) as temporary:
            segmentation.save_as(temporary)


def _segments(dataset: JointDataset) -> Sequence[highdicom.seg.SegmentDescription]:
    family = Code("123110", "DCM", "Artificial Intelligence")
    algorithm = highdicom.AlgorithmIdentificationSequence("nnunet-joint", family, version("nnunet-joint"))
    names = dataset.class_names
    return [
        highdicom.seg.SegmentDescription(
            segment_number=dataset.labels[name],
            segment_label=name.replace("\\", "/")[:64],
            segmented_property_category=_CATEGORIES[dataset.joint.classes[name]],
            segmented_property_type=_TYPES.get(name, _GENERAL[dataset.joint.classes[name]]),
            algorithm_type="AUTOMATIC",
            algorithm_identification=algorithm,
            display_color=highdicom.color.CIELabColor.from_rgb(*colour),
        )
        for name, colour in zip(names, class_colours(names), strict=True)
    ]
