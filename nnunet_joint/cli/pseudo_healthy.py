"""nnUNetJoint_pseudo_healthy: adds pseudo-healthy scans of its patients to a raw dataset."""

import argparse
from collections import Counter
from pathlib import Path

from nnunet_joint.cli.console import command, count
from nnunet_joint.errors import InputError, raise_all
from nnunet_joint.support.files import writing


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Take the lesions out of a dataset's patients, label their tissue, and add them as controls. "
        "Run it before planning. A second run goes on where the first one stopped."
    )
    parser.add_argument("-d", type=int, required=True, metavar="ID", help="the dataset's id in nnUNet_raw")
    parser.add_argument(
        "--fill-limit",
        type=float,
        default=5.0,
        metavar="ML",
        help="the largest lesion to fill; for a larger one the other hemisphere is mirrored (default: %(default)s)",
    )
    labels = parser.add_mutually_exclusive_group()
    labels.add_argument(
        "--atlases", type=count, default=7, metavar="N", help="controls to register to each scan (default: %(default)s)"
    )
    labels.add_argument("--starter", action="store_true", help="label the scans with the starter model instead")
    labels.add_argument("--export", type=Path, metavar="DIR", help="only write the T1 scans, to label them yourself")
    labels.add_argument(
        "--labels",
        nargs=2,
        metavar=("NUMBERING", "DIR"),
        help="your label maps of the exported scans, numbered as in 'freesurfer' or in the 'dataset'",
    )
    return parser


@command
def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    if not arguments.fill_limit >= 0:
        parser.error("give --fill-limit 0 or more")

    from dataset_conversion.pseudo_healthy import SOURCE, add_scans, export_scans, find_patients
    from dataset_conversion.raw import RawDataset
    from dataset_conversion.tissue_labellers import AtlasLabeller, FileLabeller, StarterLabeller

    raw = RawDataset(arguments.d)
    total = len(find_patients(raw))
    if arguments.export:
        work = export_scans(raw, arguments.export, arguments.fill_limit)
    elif arguments.labels:
        numbering, folder = arguments.labels
        work = add_scans(raw, FileLabeller(raw, numbering, Path(folder)), arguments.fill_limit)
    else:
        labeller = StarterLabeller(raw) if arguments.starter else AtlasLabeller(raw, arguments.atlases)
        work = add_scans(raw, labeller, arguments.fill_limit)
    outcomes = []
    with writing(arguments.export or raw.folder, "Check it and its disk, then rerun."):
        for number, outcome in enumerate(work, 1):
            print(f"[{number}/{total}] {outcome.patient} {outcome.kind}: {outcome.detail}", flush=True)
            outcomes.append(outcome)
    counts = Counter(outcome.kind for outcome in outcomes)
    print(", ".join(f"{counts[kind]} {kind}" for kind in sorted(counts)))
    raise_all(outcome.detail for outcome in outcomes if outcome.kind == "failed")
    if counts["skipped"] == total:
        raise InputError(f"{raw.folder} gave no pseudo-healthy scan. The lines above say why for each patient.")
    if arguments.export:
        print("Next: label the scans, then run this again with --labels NUMBERING DIR in place of --export")
    else:
        print(f"Check the pictures in {raw.folder / SOURCE / 'pictures'}")
        print(f"Next: nnUNetv2_plan_and_preprocess -d {arguments.d} -c 3d_fullres --verify_dataset_integrity --clean")
