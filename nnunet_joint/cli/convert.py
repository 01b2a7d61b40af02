"""nnUNetJoint_convert: labelled datasets to one joint nnU-Net dataset."""

import argparse
from pathlib import Path

from dataset_conversion.layouts import layout_names
from nnunet_joint.cli.console import command


@command
def main() -> None:
    parser = argparse.ArgumentParser(description="Convert labelled datasets to one joint dataset in nnUNet_raw.")
    parser.add_argument("-d", type=int, required=True, metavar="ID", help="the new dataset's id, 0 to 999")
    parser.add_argument("--name", default="Joint", help="the new dataset's name (default: %(default)s)")
    parser.add_argument(
        "--source",
        nargs=2,
        action="append",
        required=True,
        metavar=("LAYOUT", "PATH"),
        help=f"a folder of training cases; repeat it for each. Layouts: {', '.join(layout_names())}",
    )
    parser.add_argument(
        "--test-source",
        nargs=2,
        action="append",
        default=[],
        metavar=("LAYOUT", "PATH"),
        help="a folder of held-out cases, for imagesTs and labelsTs; repeat it for each",
    )
    arguments = parser.parse_args()

    from dataset_conversion.convert import convert, dataset_folder
    from dataset_conversion.inventory import SourceFolder

    target = dataset_folder(arguments.d, arguments.name)
    folders = [SourceFolder(layout, Path(path)) for layout, path in arguments.source]
    folders += [SourceFolder(layout, Path(path), test=True) for layout, path in arguments.test_source]
    dataset = convert(folders, target)
    print(f"Wrote {target}")
    print("  channels: " + ", ".join(f"_{index:04d} {name}" for index, name in enumerate(dataset.channels)))
    for name, source in dataset.joint.sources.items():
        tests = [case.test for case in dataset.joint.cases.values() if case.source == name]
        content = f"of {', '.join(source.annotates)}" if source.annotates else "without labels"
        print(f"  {name}: {tests.count(False)} training and {sum(tests)} test cases {content}")
    print(f"Next: nnUNetv2_plan_and_preprocess -d {arguments.d} -c 3d_fullres --verify_dataset_integrity")
