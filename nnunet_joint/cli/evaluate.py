"""nnUNetJoint_evaluate: scores against partial references."""

import argparse
import math
from pathlib import Path

from nnunet_joint.cli.console import command, table
from nnunet_joint.errors import InputError
from nnunet_joint.files import write_json


@command
def main() -> None:
    parser = argparse.ArgumentParser(description="Score predictions on the classes that each reference annotates.")
    parser.add_argument("-i", type=Path, required=True, metavar="PREDICTIONS", help="a folder of label maps")
    parser.add_argument(
        "-r", type=Path, required=True, metavar="REFERENCES", help="labelsTs or labelsTr of a joint dataset"
    )
    parser.add_argument("-o", type=Path, metavar="FILE.json", help="where to save (default: PREDICTIONS/scores.json)")
    parser.add_argument(
        "--dataset-json", type=Path, metavar="FILE", help="describes the references (default: beside their folder)"
    )
    arguments = parser.parse_args()
    output = arguments.o or arguments.i / "scores.json"
    if output.suffix != ".json" or output.name in ("dataset.json", "plans.json"):
        raise InputError(f"{output} is no name for scores. Give -o a name such as scores.json.")

    from nnunet_joint.evaluation.scores import mean_scores, score_folder, scores_to_json

    scores = score_folder(
        arguments.i, arguments.r, arguments.dataset_json or arguments.r.absolute().parent / "dataset.json"
    )
    means = mean_scores(scores)
    for source in dict.fromkeys(row.source for row in means):
        rows = [[source, "cases", "Dice", "HD95 mm", "predicted ml", "reference ml", "unmatched"]]
        for row in means:
            if row.source == source:
                numbers = (100 * row.dice, row.hd95_mm, row.predicted_ml, row.reference_ml)
                cells = ["-" if math.isnan(number) else f"{number:.1f}" for number in numbers]
                name = row.name if row.annotated else f"{row.name} (absent)"
                rows.append([f"  {name}", str(row.cases), *cells, str(row.unmatched)])
        print(table(rows), end="\n\n")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        write_json(output, scores_to_json(scores))
    except OSError as error:
        raise InputError(f"{output} cannot be written ({error.strerror}). Choose another place with -o.") from None
    print(f"Wrote {output}")
