"""One short run for tissue, tumour and white-matter lesions. documentation/accuracy.md has the results.

    python benchmarks/mixed_sources.py DATA WORK

DATA holds aomic_freesurfer and mslesseg_2mm beside what accuracy.py needs. The last MS patient is held out.
"""

import argparse
from pathlib import Path

from accuracy import ROWS, Benchmark, markdown

from nnunet_joint.cli.console import command
from nnunet_joint.support.files import read_json
from nnunet_joint.trials.workspace import Workspace


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("-device", default="cpu")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    benchmark, folder = Benchmark(arguments.data, Workspace(arguments.work)), arguments.work / "mixed"
    sclerosis = arguments.data / "mslesseg_2mm"
    benchmark.prepare(
        *("--source", "freesurfer", arguments.data / "aomic_freesurfer", "--source", "mslesseg", sclerosis),
        *(
            "--hold-out",
            "mslesseg",
            max(path.name for path in sclerosis.glob("P*")),
            "--harmonise",
            "mslesseg",
            "strip",
        ),
    )
    if not (folder / "result.json").exists():
        benchmark.run(ROWS["jstabl"], 0, arguments.device, folder)
    means = read_json(folder / "predictions" / "scores.json")["mean"]
    lesions = {row["name"]: row["dice"] for row in means if row["annotated"] and row["source"] == "mslesseg"}
    print(markdown("Dice", {"mixed": read_json(folder / "result.json")["headline"] | lesions}))


if __name__ == "__main__":
    main()
