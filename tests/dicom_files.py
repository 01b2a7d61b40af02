"""Writes arrays as DICOM series, with a made-up patient."""

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid

NAME = "Zebedee^Quux"
BIRTH_DATE = "19470923"


def dataset(**values):
    result = Dataset()
    result.update(values)
    return result


def write_series(folder, voxels, affine, description, *, study=None, enhanced=False, scale=1, **tags):
    """A slice for each index of the last axis, in files whose names and numbers do not follow their order."""
    folder.mkdir(parents=True, exist_ok=True)
    lps = np.diag([-1, -1, 1, 1]) @ affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    orientation = {"ImageOrientationPatient": (lps[:3, :2] / spacing[:2]).T.ravel().round(8).tolist()}
    measures = {"PixelSpacing": spacing[[1, 0]].round(8).tolist(), "SliceThickness": round(spacing[2], 6)}
    rescale = {"RescaleSlope": scale, "RescaleIntercept": 0}
    order = np.random.default_rng(0).permutation(voxels.shape[2])
    positions = [{"ImagePositionPatient": (lps[:3] @ [0, 0, k, 1]).round(6).tolist()} for k in order]
    study = generate_uid(entropy_srcs=[study or str(folder.parent)])
    common = {
        "PatientName": NAME,
        "PatientBirthDate": BIRTH_DATE,
        "PatientID": "4711",
        "Modality": "MR",
        "StudyInstanceUID": study,
        "FrameOfReferenceUID": f"{study[:-2]}.1",
        "SeriesInstanceUID": generate_uid(),
        "SeriesDescription": description,
        "Rows": voxels.shape[1],
        "Columns": voxels.shape[0],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "PixelRepresentation": 1,
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        **tags,
    }
    frames = np.rint(voxels.T[order] / scale).astype("<i2")
    if enhanced:
        groups = {"PlaneOrientation": orientation, "PixelMeasures": measures, "PixelValueTransformation": rescale}
        files = [
            {
                "SOPClassUID": EnhancedMRImageStorage,
                "NumberOfFrames": len(order),
                "SharedFunctionalGroupsSequence": [
                    dataset(**{f"{k}Sequence": [dataset(**v)] for k, v in groups.items()})
                ],
                "PerFrameFunctionalGroupsSequence": [dataset(PlanePositionSequence=[dataset(**p)]) for p in positions],
                "PixelData": frames.tobytes(),
            }
        ]
    else:
        files = [
            {
                "SOPClassUID": MRImageStorage,
                **orientation,
                **measures,
                **rescale,
                **position,
                "PixelData": frame.tobytes(),
            }
            for position, frame in zip(positions, frames, strict=True)
        ]
    paths = []
    for number, own in enumerate(files):
        image = dataset(**common, **own, SOPInstanceUID=generate_uid(), InstanceNumber=number + 1)
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        paths.append(folder / f"IM{common['SeriesInstanceUID'][-6:]}_{number:04d}")
        image.save_as(paths[-1], enforce_file_format=True)
    return paths if enhanced else [paths[index] for index in np.argsort(order)]
