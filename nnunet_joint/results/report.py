"""volumes.csv and report.html. Both are made of the records alone, which hold nothing from a header."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.evaluation.slices import PLANES
from nnunet_joint.pages import as_data_url, legend_of, write_page
from nnunet_joint.results.one_case import lesion_modality
from nnunet_joint.results.records import Record, case_folder
from nnunet_joint.support.tables import write_table

_MOST_UNREAD = 200


def write_volumes(path: Path, records: Sequence[Record], dataset: JointDataset) -> None:
    header = ["case", *(f"{name}_ml" for name in dataset.measures), "lesion_count", "modalities", "flags", "error"]
    rows = (
        [
            record.case,
            *(record.volumes_ml.get(name) for name in dataset.measures),
            record.lesion_count,
            " ".join(record.modalities),
            "; ".join(flag.kind for flag in record.flags),
            record.error,
        ]
        for record in records
    )
    write_table(path, header, rows)


def write_report(
    folder: Path,
    records: Sequence[Record],
    unread: Mapping[str, str],
    dataset: JointDataset,
    model: Mapping[str, Any],
    versions: Mapping[str, str],
) -> None:
    def picture(record: Record, plane: str, layer: str) -> str:
        path = case_folder(folder, record.case) / f"{plane}-{layer}.webp"
        return as_data_url(path.read_bytes()) if path.exists() else ""

    write_page(
        folder / "report.html",
        "report.html",
        records=sorted(records, key=lambda record: -_doubt(record)),
        doubt=_doubt,
        unread=list(unread.items())[:_MOST_UNREAD],
        unread_count=len(unread),
        shortened=_shortened,
        dataset=dataset,
        legend=legend_of(dataset.class_names),
        planes={plane: sides[::-1] for plane, (_, sides) in PLANES.items()},
        picture=picture,
        lesion_modality=lesion_modality,
        model=model,
        versions=versions,
    )


def _doubt(record: Record) -> int:
    return 1000 if record.error else 10 * len(record.doubts) + len(record.notes)


def _shortened(path: str, record: Record) -> Path:
    """From the folder that was given, or else by its name."""
    real = Path(path)
    return real.relative_to(record.folder) if record.folder and real.is_relative_to(record.folder) else Path(real.name)
