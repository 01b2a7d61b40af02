"""How nnUNetJoint_predict takes in hospitals' exports: real lists of series, real descriptions, scanners' own files.

    python benchmarks/exports.py DATA MODEL WORK [--files 10000 100000]

DATA holds dicom/{studies.tsv,series_descriptions.tsv} and a folder for each scanner. dciodvfy must be on the PATH.
"""

import argparse
import csv
import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from nnunet_joint.brain.classes import MODALITIES
from nnunet_joint.cli.console import command
from nnunet_joint.intake.discovery import find_cases
from nnunet_joint.selftest.workspace import installed

_PROGRAM = installed("nnUNetJoint_predict")


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def write_series(folder: Path, images: int, tags: Mapping[str, object]) -> None:
    """Blank slices that span 160 mm. The lists give no geometry."""
    folder.mkdir(parents=True)
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    common = {
        **{"SOPClassUID": MRImageStorage, "Modality": "MR", "SeriesInstanceUID": generate_uid()},
        **{"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [0.9, 0.9], "Rows": 4, "Columns": 4},
        **{"BitsAllocated": 8, "PixelData": bytes(16), "StudyDate": "20200314"},
    }
    for keyword, value in {**common, **tags}.items():
        setattr(image, keyword, value)
    for index in range(images):
        image.SOPInstanceUID, image.ImagePositionPatient = generate_uid(), [0, 0, round(index * 160 / images, 4)]
        image.save_as(folder / f"{index}.dcm", enforce_file_format=True)


def studies(table: Path, folder: Path) -> Iterator[str]:
    rows = {}
    for row in rows_of(table):
        rows[home := folder / row["patient"] / row["study"] / f"{row['series']}"] = row
        tags = {
            **{"PatientID": row["patient"], "StudyDescription": row["study_description"]},
            **{"SeriesNumber": row["series"], "SeriesDescription": row["description"]},
            "StudyInstanceUID": generate_uid(entropy_srcs=[row["patient"], row["study"]]),
        }
        write_series(home, int(row["images"]), tags)
    cases, right = find_cases(folder, MODALITIES).cases, 0
    for case in cases:
        (visit, *others) = {(row["patient"], row["visit"]) for row in (rows[each.path] for each in case.scans)}
        own = [row for row in rows.values() if (row["patient"], row["visit"]) == visit]
        taken = {modality: rows[each.path]["may_be"] for modality, each in case.inputs.items()}
        is_whole = not others and len(case.scans) == len(own)
        right += is_whole and taken == {row["may_be"]: row["may_be"] for row in own if row["may_be"]}
        chosen = ", ".join(f"{name} {rows[each.path]['description']!r}" for name, each in case.inputs.items())
        yield f"  {case.name}: {chosen}{' (has no T1)' * ('T1' not in case.inputs)}"
    visits = len({(row["patient"], row["visit"]) for row in rows.values()})
    yield f"{visits} visits gave {len(cases)} cases, {right} of them whole and with every modality from a right series"


def descriptions(table: Path, folder: Path) -> Iterator[str]:
    rows, wrong, missed = rows_of(table), list[str](), list[str]()
    for number, row in enumerate(rows):
        stated = {"RepetitionTime": "TR", "EchoTime": "TE", "InversionTime": "TI", "ContrastBolusAgent": "agent"}
        tags = {keyword: row[column] for keyword, column in stated.items() if row[column]}
        home = folder / f"{number}" / "1"
        write_series(home, 20, {**tags, "SeriesDescription": row["description"], "StudyInstanceUID": generate_uid()})
        (case,) = find_cases(home.parent, MODALITIES).cases
        if (taken := next(iter(case.inputs), "none")) != row["contrast"]:
            (missed if taken == "none" else wrong).append(f"{row['description']!r} as {taken}")
    for title, found in (("taken wrongly", wrong), ("missed", missed)):
        yield f"{len(found)} of {len(rows)} descriptions ({len(found) / len(rows):.1%}) {title}: {', '.join(found)}"


def scanners(folder: Path, model: Path, output: Path) -> Iterator[str]:
    subprocess.run([_PROGRAM, "-i", folder, "-o", output, "-m", model, "--dicom-seg"], capture_output=True, check=True)
    for path in sorted(output.glob("cases/*/segmentation.dcm")):
        verdict = subprocess.run(["dciodvfy", path], capture_output=True, text=True, check=False).stderr
        errors = {line for line in verdict.splitlines() if line.startswith("Error")}
        yield f"{path.parent.name}: {len(errors)} errors by dciodvfy {'; '.join(sorted(errors))}"


def dry_run(files: int, model: Path, folder: Path) -> tuple[float, float]:
    """Seconds and megabytes, for studies of ten series of 50 slices."""
    for study in range(files // 500):
        for number, name in enumerate(("T1", "T1", "T2", "FLAIR", "DWI", "ADC", "T2*", "T1 +C", "T1 +C", "MIP"), 1):
            tags = {"SeriesNumber": number, "SeriesDescription": name, "StudyInstanceUID": f"2.25.{study + 1}"}
            write_series(folder / "scans" / f"p{study}" / f"{number}", 50, tags)
    words = ("-i", folder / "scans", "-o", folder / "results", "-m", model, "--dry-run")
    start, process = time.monotonic(), subprocess.Popen([_PROGRAM, *words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    seconds = time.monotonic() - start
    shutil.rmtree(folder)
    return seconds, usage.ru_maxrss / 2**10


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "model", "work"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--files", type=int, nargs="*", default=[10_000, 100_000])
    arguments = parser.parse_args()
    dicom, work = arguments.data / "dicom", arguments.work
    print(*studies(dicom / "studies.tsv", work / "studies"), sep="\n")
    print(*descriptions(dicom / "series_descriptions.tsv", work / "descriptions"), sep="\n")
    print(*scanners(dicom, arguments.model, work / "scanners"), sep="\n")
    for files in arguments.files:
        seconds, megabytes = dry_run(files, arguments.model, work / "dry run")
        print(f"A dry run on {files:,} files: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
