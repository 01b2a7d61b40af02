"""Ours and stock nnU-Net in turn, on the 1 mm cases. It needs Linux.

DATA holds oasis/test and brats2018_1mm, and MODEL is that of the short run. Nothing else may run meanwhile. Each cell
is a median, with its range.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.shared.console import add_folders, add_parts, format_spread, print_header, print_row
from benchmarks.shared.timing import Cost, time_command
from nnunet_joint.cli.console import count
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import Workspace, installed
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.files import read_json

_DATASET_ID = 503
_STOCK_MIRRORINGS = 8
_TRAINERS = ("nnUNetTrainer", "nnUNetTrainerJSTABL")


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data", "work", "model")
    add_parts(parser, ("window", "training", "costs", "commands", "start"))
    parser.add_argument("--runs", type=count, default=3)
    parser.add_argument("--stock-mirrors", action="store_true", help="run stock's 8 mirrorings, and do not multiply")


def run(arguments: Namespace) -> None:
    parts = Parts(Workspace(arguments.work), arguments.model, arguments.runs, arguments.stock_mirrors)
    if set(arguments.parts) != {"start"}:
        parts.prepare(arguments.data)
    print_header(f"On {usable_cores()} cores", "Stock, s", "Ours, s", "Times faster", "Stock, GB", "Ours, GB")
    for part in arguments.parts:
        getattr(parts, part)()


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    passes: int = 0


@dataclass(frozen=True)
class Parts:
    workspace: Workspace
    short_model: Path
    runs: int
    stock_mirrors: bool

    @property
    def _raw(self) -> Path:
        return self.workspace.folder / "nnUNet_raw" / f"Dataset{_DATASET_ID}_Speed"

    def prepare(self, data: Path) -> None:
        """Convert the cases, and let nnU-Net's default planner see them."""
        if self._raw.exists():
            return
        controls = ("--source", "neuromorphometrics", data / "oasis" / "test")
        patients = ("--source", "brats2018", data / "brats2018_1mm")
        self.workspace.run("nnUNetJoint_convert", "-d", _DATASET_ID, "--name", "Speed", *controls, *patients)
        self.workspace.run("nnUNetv2_plan_and_preprocess", "-d", _DATASET_ID, "-c", "3d_fullres", "-np", 2)

    def window(self) -> None:
        """From a preprocessed scan to its logits, with the default planner's network."""
        model, _ = self._call("save_new_model", _DATASET_ID)
        scans: list[Path] = []
        for t1 in sorted(self._raw.glob("imagesTr/brats*_0000.nii.gz")):
            scans.append(self.workspace.folder / f"scan {len(scans)}.npy")
            files = sorted(t1.parent.glob(t1.name.replace("_0000", "_000?")))
            self._call("preprocess", model["folder"], scans[-1], *files)
        rates, _ = self._call("measure_matrix_rate")
        kinds = {
            "stock": ("time_stock_window", "plain", "fp32"),
            "defaults": ("time_our_window", "mirrored", "auto"),
            "fast": ("time_our_window", "fast", "auto"),
        }
        for precision in rates:
            kinds[precision] = ("time_our_window", "plain", precision)
        if self.stock_mirrors:
            kinds["stock defaults"] = ("time_stock_window", "mirrored", "fp32")
        runs = defaultdict(list)
        for turn in range(self.runs):
            scan = scans[turn % len(scans)]
            for name, (function, mirroring, precision) in kinds.items():
                result, gigabytes = self._call(function, model["folder"], scan, mirroring, precision=precision)
                runs[name].append(Run(result["seconds"], gigabytes, result["passes"]))

        for precision in rates:
            _print_comparison(f"Same tiles, no mirroring, {precision}", runs["stock"], runs[precision])
        title = "Defaults"
        if not self.stock_mirrors:
            title += f"; stock's is {_STOCK_MIRRORINGS} times its time above"
            runs["stock defaults"] = [Run(_STOCK_MIRRORINGS * each.seconds, each.gigabytes) for each in runs["stock"]]
        _print_comparison(title, runs["stock defaults"], runs["defaults"])
        _print_comparison("with --fast", runs["stock defaults"], runs["fast"])
        for name, peak in {"stock": rates["fp32"], **rates}.items():
            rate = statistics.median(model["operations"] * each.passes / each.seconds for each in runs[name])
            passes = sorted({each.passes for each in runs[name]})
            share = f"{rate / peak:.0%} of {peak / 1e9:.0f} in products"
            print(f"{name}: {passes} passes, {rate / 1e9:.0f} GFLOP/s, {share}")

    def training(self) -> None:
        """Steps with the default planner's network, in which jSTABL's teacher runs too."""
        sides = [
            self._call("time_steps", _DATASET_ID, name, self.runs, consistency_start=0, seed=0) for name in _TRAINERS
        ]
        for title, key in (("Training, a patch", "learning"), ("and loading it", "with loading")):
            stock, ours = ([Run(seconds, gigabytes) for seconds in result[key]] for result, gigabytes in sides)
            _print_comparison(title, stock, ours)

    def costs(self) -> None:
        """What a GPU's run needs beside the network, at the default planner's patch."""
        for title, function in (("A batch's processor s", "time_loading"), ("GB of loss", "measure_loss_memory")):
            stock, ours = (self._call(function, _DATASET_ID, name)[0] for name in _TRAINERS)
            print(f"{title}: stock {stock:.2f}, ours {ours:.2f}, {ours / stock:.2f} times")

    def commands(self) -> None:
        """Both cases with the short run's model, from start to exit."""
        trainer, plans, configuration = self.short_model.name.split("__")
        stock = [installed("nnUNetv2_predict"), "-d", self.short_model.parent.name, "-c", configuration, "-f", "all"]
        stock += ["-tr", trainer, "-p", plans, "-device", "cpu"]
        ours = [installed("nnUNetJoint_predict"), "-m", str(self.short_model), "-device", "cpu"]
        kinds = {"stock": stock, "lean": [*stock, "-npp", "1", "-nps", "1"], "ours": ours, "fast": [*ours, "--fast"]}
        variables = {"nnUNet_results": str(self.short_model.parents[1])}
        runs = defaultdict(list)
        with tempfile.TemporaryDirectory(dir=self.workspace.folder) as folder:
            scans = Path(folder, "scans")
            scans.mkdir()
            for path in self._raw.glob("imagesTr/brats*.nii.gz"):
                shutil.copy(path, scans)
            for turn in range(self.runs):
                for name, command in kinds.items():
                    words = [*command, "-i", scans, "-o", Path(folder, f"{name} {turn}")]
                    runs[name].append(time_command(words, self.workspace.log_file, variables))
        _print_comparison("nnUNetJoint_predict", runs["stock"], runs["ours"])
        _print_comparison("with --fast", runs["stock"], runs["fast"])
        _print_comparison("against -npp 1 -nps 1", runs["lean"], runs["ours"])

    def start(self) -> None:
        """--help, and what the hook adds to the start of any Python program."""
        for program in sorted(Path(installed("nnUNetJoint_predict")).parent.glob("nnUNetJoint_*")):
            seconds = [time_command([program, "--help"], self.workspace.log_file).seconds for _ in range(5)]
            print(f"{program.name} --help: {format_spread(seconds, 2)} s")
        here = Path(__file__).absolute()
        words = [sys.executable, "-S", str(here.with_name("time_hook.py")), str(here.parents[2])]
        print(f"The hook: {format_spread(float(subprocess.check_output(words)) for _ in range(21))} ms")

    def _call(self, function: str, *arguments: object, **settings: object) -> tuple[Any, float]:
        """Run a function of stock_runs.py. Returns its result, and its peak memory in gigabytes."""
        result = self.workspace.folder / "result.json"
        words = [sys.executable, "-m", "benchmarks.speed.stock_runs", result, function, *arguments]
        variables = self.workspace.variables | {VARIABLE: json.dumps(settings), "nnUNet_n_proc_DA": "0"}
        cost = time_command(words, self.workspace.log_file, variables)
        return read_json(result), cost.gigabytes


def _print_comparison(title: str, stock: Sequence[Run | Cost], ours: Sequence[Run | Cost]) -> None:
    """The ratios are those of each pair of runs."""
    seconds = [format_spread(each.seconds for each in side) for side in (stock, ours)]
    ratio = format_spread(theirs.seconds / own.seconds for theirs, own in zip(stock, ours, strict=True))
    memory = [f"{max(each.gigabytes for each in side):.2f}" for side in (stock, ours)]
    print_row(title, *seconds, ratio, *memory)
