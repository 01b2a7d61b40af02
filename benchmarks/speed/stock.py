"""The tables of documentation/speed.md: ours and stock nnU-Net in turn, on the 1 mm cases. It needs Linux.

    python benchmarks/speed.py DATA WORK SHORT_RUN_MODEL [--parts window training ...] [--runs 3]

DATA holds oasis/test and brats2018_1mm. Nothing else may run meanwhile. Each cell is a median, with its range.
"""

import argparse
import json
import os
import select
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_joint.cli.console import command, count
from nnunet_joint.errors import InputError
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.files import read_json

_DATASET_ID = 503
_SCRIPTS = Path(sysconfig.get_path("scripts"))
_STOCK_MIRRORINGS = 8
_TRAINERS = ("nnUNetTrainer", "nnUNetTrainerJSTABL")


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    result: Any = None


def measure(*words: object, log: Path, **variables: str) -> Run:
    """A command's time, and its peak memory: its own, or the highest sum over it and its workers that was seen."""
    start, summed_kb = time.perf_counter(), 0
    with log.open("a") as output:
        process = subprocess.Popen(list(map(str, words)), env=os.environ | variables, stdout=output, stderr=output)
    ended = os.pidfd_open(process.pid)
    while not select.select([ended], [], [], 1)[0]:
        if len(family := list(_family(process.pid))) > 1:
            summed_kb = max(summed_kb, sum(map(_share_kb, family)))
    os.close(ended)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise InputError(f"{words[0]} ended with status {process.returncode}. The end of {log} says why.")
    return Run(time.perf_counter() - start, max(usage.ru_maxrss, summed_kb) * 1024 / 1e9)


def _family(pid: int) -> Iterator[int]:
    yield pid
    with suppress(OSError):
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from _family(int(child))


def _share_kb(pid: int) -> int:
    """Memory that processes share counts once."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return 0


def spread(values: Sequence[float], digits: int = 1) -> str:
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def compare(title: str, stock: Sequence[Run], ours: Sequence[Run]) -> None:
    """The ratios are those of each pair of runs."""
    seconds = (spread([run.seconds for run in runs]) for runs in (stock, ours))
    ratio = spread([theirs.seconds / own.seconds for theirs, own in zip(stock, ours, strict=True)])
    memory = (f"{max(run.gigabytes for run in runs):.2f}" for runs in (stock, ours))
    print("|", " | ".join([title, *seconds, ratio, *memory]), "|", flush=True)


@dataclass(frozen=True)
class Benchmark:
    data: Path
    workspace: Workspace
    short_model: Path
    runs: int
    stock_mirrors: bool

    def measure(self, *words: object, **variables: str) -> Run:
        return measure(*words, log=self.workspace.folder / "commands.log", **self.workspace.variables, **variables)

    def call(self, function: str, *arguments: object, **settings: object) -> Run:
        result, script = self.workspace.folder / "result.json", Path(__file__).with_name("speed_runs.py")
        variables = {VARIABLE: json.dumps(settings), "nnUNet_n_proc_DA": "0"}
        run = self.measure(sys.executable, script, result, function, *arguments, **variables)
        return Run(run.seconds, run.gigabytes, read_json(result))

    @cached_property
    def cases(self) -> list[list[Path]]:
        """The patients' files, once they are converted and nnU-Net's default planner has seen them."""
        raw = self.workspace.folder / "nnUNet_raw" / f"Dataset{_DATASET_ID}_Speed"
        if not raw.exists():
            controls, patients = self.data / "oasis" / "test", self.data / "brats2018_1mm"
            sources = ("--source", "neuromorphometrics", controls, "--source", "brats2018", patients)
            self.workspace.run("nnUNetJoint_convert", "-d", _DATASET_ID, "--name", "Speed", *sources)
            self.workspace.run("nnUNetv2_plan_and_preprocess", "-d", _DATASET_ID, "-c", "3d_fullres", "-np", 2)
        t1s = sorted(raw.glob("imagesTr/brats*_0000.nii.gz"))
        return [sorted(t1.parent.glob(t1.name.replace("_0000", "_000?"))) for t1 in t1s]

    def window(self) -> None:
        """From a preprocessed scan to its logits, with the default planner's network."""
        cases, model = self.cases, self.call("new_model", _DATASET_ID).result
        scans = [self.workspace.folder / f"scan {index}.npy" for index in range(len(cases))]
        for path, files in zip(scans, cases, strict=True):
            self.call("preprocess", model["folder"], path, *files)
        rates = self.call("matrix_rate").result
        kinds = {"stock": ("stock_window", "plain", "fp32"), "defaults": ("our_window", "mirrored", "auto")}
        kinds |= {"fast": ("our_window", "fast", "auto")}
        kinds |= {precision: ("our_window", "plain", precision) for precision in rates}
        kinds |= {"stock defaults": ("stock_window", "mirrored", "fp32")} if self.stock_mirrors else {}
        runs: dict[str, list[Run]] = {name: [] for name in kinds}
        for turn in range(self.runs):
            for name, (function, mirrored, precision) in kinds.items():
                run = self.call(function, model["folder"], scans[turn % len(scans)], mirrored, precision=precision)
                runs[name].append(Run(run.result["seconds"], run.gigabytes, run.result["passes"]))
        for precision in rates:
            compare(f"Same tiles, no mirroring, {precision}", runs["stock"], runs[precision])
        scaled = [Run(_STOCK_MIRRORINGS * run.seconds, run.gigabytes) for run in runs["stock"]]
        title = "Defaults" if self.stock_mirrors else f"Defaults; stock's is {_STOCK_MIRRORINGS} times its time above"
        compare(title, runs.get("stock defaults", scaled), runs["defaults"])
        compare("with --fast", runs.get("stock defaults", scaled), runs["fast"])
        for name, peak in {"stock": rates["fp32"], **rates}.items():
            rate = statistics.median(model["operations"] * run.result / run.seconds for run in runs[name])
            passes = sorted({run.result for run in runs[name]})
            print(
                f"{name}: {passes} passes, {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of {peak / 1e9:.0f} in products"
            )

    def training(self) -> None:
        """Steps with the default planner's network, in which jSTABL's teacher runs too."""
        self.cases  # noqa: B018
        runs = [self.call("training", _DATASET_ID, name, self.runs, consistency_start=0, seed=0) for name in _TRAINERS]
        for title, parts in (("Training, a patch", ["learning"]), ("and loading it", ["learning", "loading"])):
            seconds = (sum(np.array(run.result[part]) for part in parts) / run.result["patches"] for run in runs)
            compare(title, *([Run(s, run.gigabytes) for s in each] for each, run in zip(seconds, runs, strict=True)))

    def costs(self) -> None:
        """What a GPU's run needs beside the network, at the default planner's patch."""
        self.cases  # noqa: B018
        for title, function, size in (("A batch's processor s", "loading", 30), ("GB of loss", "loss_memory", 140)):
            stock, ours = (self.call(function, _DATASET_ID, name, size).result for name in _TRAINERS)
            print(f"{title}: stock {stock:.2f}, ours {ours:.2f}, {ours / stock:.2f} times", flush=True)

    def commands(self) -> None:
        """Both cases with the short run's model, from start to exit."""
        trainer, plans, configuration = self.short_model.name.split("__")
        stock = ["nnUNetv2_predict", "-d", self.short_model.parent.name, "-c", configuration, "-f", "all"]
        stock += ["-tr", trainer, "-p", plans, "-device", "cpu"]
        ours = ["nnUNetJoint_predict", "-m", str(self.short_model), "-device", "cpu"]
        kinds = {"stock": stock, "lean": [*stock, "-npp", "1", "-nps", "1"], "ours": ours, "fast": [*ours, "--fast"]}
        runs: dict[str, list[Run]] = {name: [] for name in kinds}
        with tempfile.TemporaryDirectory(dir=self.workspace.folder) as folder:
            (scans := Path(folder) / "scans").mkdir()
            for path in (path for files in self.cases for path in files):
                shutil.copy(path, scans)
            for turn in range(self.runs):
                for name, (program, *flags) in kinds.items():
                    words = (_SCRIPTS / program, "-i", scans, "-o", Path(folder) / f"{name} {turn}", *flags)
                    results = str(self.short_model.parents[1])
                    runs[name].append(
                        measure(*words, log=self.workspace.folder / "commands.log", nnUNet_results=results)
                    )
        compare("nnUNetJoint_predict", runs["stock"], runs["ours"])
        compare("with --fast", runs["stock"], runs["fast"])
        compare("against -npp 1 -nps 1", runs["lean"], runs["ours"])

    def start(self) -> None:
        """--help, and what the hook adds to the start of any Python program."""
        for program in sorted(_SCRIPTS.glob("nnUNetJoint_*")):
            print(program.name, "--help:", spread([self.measure(program, "--help").seconds for _ in range(5)], 2), "s")
        hook = "import time; t = time.perf_counter(); import nnunet_joint.plugin as p; p.install()"
        script = f"import os, sys; sys.path.insert(0, sys.argv[1]); {hook}; print(1000 * (time.perf_counter() - t))"
        words = [sys.executable, "-S", "-c", script, str(Path(__file__).absolute().parents[1])]
        print("The hook:", spread([float(subprocess.check_output(words)) for _ in range(21)]), "ms")


@command
def main() -> None:
    parts = ("window", "training", "costs", "commands", "start")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "work", "model"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--runs", type=count, default=3)
    parser.add_argument("--stock-mirrors", action="store_true", help="run stock's 8 mirrorings, and do not multiply")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(given.data, Workspace(given.work), given.model.absolute(), given.runs, given.stock_mirrors)
    print(f"On {usable_cores()} cores. | Stock, s | Ours, s | Times faster | Stock, GB | Ours, GB |")
    for part in given.parts:
        getattr(benchmark, part)()


if __name__ == "__main__":
    main()
