"""Scores that no default was chosen on: other gliomas, people's labels of tissue, and tumours where there are none.

    python benchmarks/yardsticks.py DATA WORK MODEL... [--parts final simulated tumour_free]

DATA holds brats2018_more_2mm/final, ixi_2mm and ward. WORK is that of accuracy.py, and receives pictures. Each MODEL
has the six tissues and BraTS's three parts.
"""

import argparse
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import Benchmark
from simulated_patient import as_patient

from nnunet_joint.brain.classes import MODALITIES, REGIONS
from nnunet_joint.brain.preparation.masking import read_scan
from nnunet_joint.brain.preparation.steps import prepare_scan
from nnunet_joint.cli.console import command
from nnunet_joint.evaluation.metrics import dice, dice_outside, mean
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.io.formats import read_volume
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.reports.pictures import draw_slices
from nnunet_joint.selftest.workspace import Workspace

_MOST_FALSE_ML = 0.5
_SUBSETS = {"all": range(4)} | {name: [channel] for channel, name in enumerate(MODALITIES)}


@dataclass(frozen=True)
class Yardsticks:
    benchmark: Benchmark
    model: ModelFolder
    engine: Engine
    pictures: Path

    def kept(self, name: str, make: Callable[[], Any]) -> Any:
        """What every model gets alike is made once."""
        path = self.benchmark.workspace.folder / "yardsticks" / f"{name}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    def labels(self, name: str, scan: Scan, subsets: list[str]) -> dict[str, np.ndarray]:
        """From those of the subsets that the scan has and the model takes. It draws them too."""
        maps = {}
        for subset in subsets:
            images = {channel: image for channel, image in scan.images.items() if channel in _SUBSETS[subset]}
            if images and (0 in images or not self.model.needs_first):
                maps[subset] = self.engine.predict(replace(scan, images=images), name).labels()
        shown, classes = scan.images[max(scan.images)], self.model.dataset.class_names
        draw_slices(self.pictures / f"{name}.png", shown, maps, scan.grid, classes, self.tumour(maps["all"]))
        return maps

    def tumour(self, labels: np.ndarray) -> np.ndarray:
        return np.isin(labels, [self.model.dataset.labels[name] for name in REGIONS["whole_tumour"]])

    def final(self) -> Iterator[str]:
        scores = []
        for folder in sorted((self.benchmark.data / "brats2018_more_2mm" / "final").iterdir()):
            *files, truth = (folder / f"{folder.name}_{each}.nii.gz" for each in ("t1", "t1ce", "t2", "flair", "seg"))
            scan = read_scan(dict(enumerate(files)))
            true, maps = read_labels_onto(truth, scan.grid) > 0, self.labels(folder.name, scan, ["all", "FLAIR"])
            scores.append({subset: dice(self.tumour(each), true) for subset, each in maps.items()})
        yield f"Whole tumour on {len(scores)} other gliomas: {_means(scores)}"

    def simulated(self) -> Iterator[str]:
        scores, tissues = [], self.model.dataset.labels_of("tissue")
        for seed, case in enumerate(self.benchmark.test_cases("neuromorphometrics")):
            scan, truth, tumour = self.kept(case, lambda: as_patient(*self.benchmark.test_case(case), seed))  # noqa: B023
            maps = self.labels(case, scan, list(_SUBSETS))
            scores.append({subset: mean(dice_outside(each, truth, tumour, tissues)) for subset, each in maps.items()})
        yield f"Tissue against people's labels on {len(scores)} simulated patients: {_means(scores)}"

    def tumour_free(self) -> Iterator[str]:
        data, names = self.benchmark.data, {0: "T1W", 2: "T2W", 3: "FLAIR"}
        heads = {path.name[:6]: {0: path} for path in sorted(data.glob("ixi_2mm/*.nii.gz"))}
        visits = {
            f"{t1.parent.name}_{t1.name[:6]}": {c: t1.with_name(t1.name.replace("T1W", n)) for c, n in names.items()}
            for t1 in sorted(data.glob("ward/scans/*/*_T1W.nii.gz"))
        }
        for title, cases in (("ixi_2mm", heads), ("ward", visits)):
            false_ml = {}
            for name, files in cases.items():
                scan = self.kept(name, lambda: _prepared(files))  # noqa: B023
                false_ml[name] = self.tumour(self.labels(name, scan, ["all"])["all"]).sum() * scan.grid.voxel_ml
            over = [f"{name} {ml:.1f}" for name, ml in false_ml.items() if ml > _MOST_FALSE_ML]
            yield f"{title}: {len(over)} of {len(cases)} with over {_MOST_FALSE_ML} ml of tumour. {', '.join(over)}"


def _prepared(files: Mapping[int, Path]) -> Scan:
    volumes = {channel: read_volume(path) for channel, path in files.items() if path.exists()}
    return prepare_scan(volumes, MODALITIES, ["strip", "register"]).straightened()


def _means(scores: list[dict[str, float]]) -> str:
    return ", ".join(f"from {subset} {100 * mean(each[subset] for each in scores):.1f}" for subset in scores[0])


@command
def main() -> None:
    parts = ("final", "simulated", "tumour_free")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("models", type=Path, nargs="+")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    for number, path in enumerate(given.models):
        (pictures := given.work / "yardsticks" / f"pictures {number}").mkdir(parents=True, exist_ok=True)
        model = ModelFolder.at(path, None, "checkpoint_final.pth")
        yardsticks = Yardsticks(Benchmark(given.data, Workspace(given.work)), model, Engine(model, None), pictures)
        print(path)
        for part in given.parts:
            print(*getattr(yardsticks, part)(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
