"""The Python interface of nnUNetJoint_predict.

segmenter = Segmenter()
record = segmenter.predict_case({"T1": "p07_t1.nii.gz", "FLAIR": "p07/flair"}, "out", "p07")
records = segmenter.predict_folder("scans", "out")
"""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from nnunet_joint import starter
from nnunet_joint.brain.groupings import regrouped
from nnunet_joint.brain.names import modality_named
from nnunet_joint.dataset.description import Grouping
from nnunet_joint.domain.findings import LEAST_ML, Flag, Lesion
from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.intake.assignments import requiring, take_in
from nnunet_joint.intake.cases import RUN_FILE, Intake, Visit, VisitIdentity, check_name
from nnunet_joint.io.inputs import Input
from nnunet_joint.results.folder import Results
from nnunet_joint.results.one_case import Extras, prepare
from nnunet_joint.results.records import Record, read_record
from nnunet_joint.results.subjects import Change, changes_of
from nnunet_joint.support.cores import USING_PYTORCH
from nnunet_joint.support.files import digest
from nnunet_joint.support.prefetcher import Ahead

if TYPE_CHECKING:
    from nnunet_joint.inference.engine import Engine

__all__ = ["Change", "Extras", "Flag", "Lesion", "Record", "Segmenter"]

_Path = str | PathLike[str]
_NO_EXTRAS = Extras()


class Segmenter:
    """A trained joint model. Its weights are loaded once, when a case first needs them.

    Args:
        model: The folder that holds plans.json and the folds. By default the starter model, which is for research use.
        device: "cpu", "cuda" or "mps". By default a CUDA device if there is one, else the CPU.
        folds: By default every numbered fold that is finished, or else the fold "all".
        fast: Trade a little accuracy for time, as `--fast` does.
        grouping: "standard" or "himmetoglu", to sum a model's structures to six tissues.
        min_lesion_ml: Smaller pieces are left out of a record's `lesions`.
    """

    def __init__(
        self,
        model: _Path | None = None,
        *,
        device: str | None = None,
        folds: Sequence[int | str] | None = None,
        checkpoint: str = "checkpoint_final.pth",
        fast: bool = False,
        grouping: Grouping | None = None,
        min_lesion_ml: float = LEAST_ML,
    ) -> None:
        if not 0 <= min_lesion_ml < 10**6:
            raise InputError(f"The least volume of a lesion is {min_lesion_ml} ml. Give 0 or more.")
        self._min_lesion_ml, self._device = float(min_lesion_ml), device
        self._model = ModelFolder.at(Path(starter.MODEL if model is None else model), folds, checkpoint)
        self._fast, self._classes = fast, regrouped(self._model.dataset, grouping, str(self._model.path))

    @property
    def modalities(self) -> tuple[str, ...]:
        """A case needs one of them: the first, if the model was never trained without."""
        return self._model.dataset.channels

    def predict_case(
        self,
        scans: Mapping[str, _Path],
        output: _Path,
        name: str,
        *,
        extras: Extras = _NO_EXTRAS,
        subject: str | None = None,
        visit: str | None = None,
    ) -> Record:
        """Write OUTPUT/NAME.nii.gz. Each scan is an image file, or a DICOM series' folder or one of its files.

        `subject` and `visit` are for `changes`.

        Raises:
            InputError: The case cannot be predicted.
        """
        check_name(name, "The case's name")
        inputs: dict[str, Input] = {}
        for key, path in scans.items():
            modality = key if key in self.modalities else modality_named(key)
            if modality not in self.modalities or modality in inputs:
                remedy = suggestion(key, set(self.modalities) - set(inputs))
                raise InputError(f"{path} is given as {key}, which the model lacks or has already. {remedy}")
            inputs[modality] = Input.at(Path(path), modality)
        if not inputs:
            raise InputError(f"{name} has no scan. Give any of {', '.join(self.modalities)}.")
        case = Visit(name, inputs, identity=VisitIdentity(subject, visit))
        if self._model.needs_first and (fault := requiring(case, self.modalities[0]).fault):
            raise InputError(fault)
        with self._predicting([case], [case], Path(output), extras, None) as (_, predict):
            record, _ = predict(case)
        if record.error:
            raise InputError(record.error)
        return record

    def predict_folder(
        self, scans: _Path, output: _Path, *, assignments: _Path | None = None, extras: Extras = _NO_EXTRAS
    ) -> list[Record]:
        """Do what the command does, silently. A case that fails has a record with an `error`, and stops no other."""
        intake = self._take_in(Path(scans), None if assignments is None else Path(assignments))
        return self._run(intake, intake.cases, Path(output), extras, lambda *_: None)[0]

    def changes(self, output: _Path) -> list[Change]:
        """From each visit in a folder of this model's results to the subject's next, as in changes.csv."""
        results = self._results(Path(output))
        if not (results.folder / RUN_FILE).exists():
            raise InputError(f"{output} holds no results. Predict into it first.")
        results.open()
        return list(changes_of(results.folder, results.records(), self._classes.dataset))

    def _results(self, output: Path) -> Results:
        return Results(output, self._model, self._classes, self._fingerprint(), self._min_lesion_ml)

    def _take_in(self, scans: Path, assignments: Path | None) -> Intake:
        return take_in(scans, assignments, self.modalities, with_first=self._model.needs_first)

    def _run(
        self,
        intake: Intake,
        part: Sequence[Visit],
        output: Path,
        extras: Extras,
        tell: Callable[[Record, bool], None],
    ) -> tuple[list[Record], list[Change]]:
        """Predict a `part` of the cases, `tell` each result and whether it is new, and sum up all that are done."""
        records = []
        with self._predicting(intake.cases, part, output, extras, intake.folder) as (results, predict):
            try:
                for case in part:
                    record, is_new = predict(case)
                    records.append(record)
                    tell(record, is_new)
            finally:
                changes = results.summarise(intake)
        return records, changes

    @contextmanager
    def _predicting(
        self, cases: Sequence[Visit], part: Sequence[Visit], output: Path, extras: Extras, found_in: Path | None
    ) -> Iterator[tuple[Results, Callable[[Visit], tuple[Record, bool]]]]:
        """The folder, and what gives the record of each case of the `part` in turn, and whether it is new."""
        for each in (each for case in cases for each in case.scans):
            if output.resolve() in each.first_file.resolve().parents:
                raise InputError(f"{output} holds the scan {each.path}. Choose a folder of its own for the results.")
        sound = [case for case in part if not case.fault]
        for case in sound if extras.dicom_seg else ():
            with suppress(InputError):  # The case will fail, and say why.
                if not (lead := case.lead(self.modalities)).series:
                    name = next(name for name, each in case.inputs.items() if each is lead)
                    warnings.warn(f"{case.name} gets no DICOM-SEG, as its {name} is no DICOM series.", stacklevel=1)
        new = [case for case in sound if read_record(output, case.name) is None]
        with warnings.catch_warnings(), Ahead(partial(prepare, model=self._model), new) as prepared:
            # Another library's might quote a header.
            warnings.filterwarnings("ignore", module=r"(?!nnunet_joint\.)")
            engine = self._engine  # A model that does not load must not claim the folder.
            results = self._results(output)
            results.open()

            def predict(case: Visit) -> tuple[Record, bool]:
                if record := results.finished(case, extras):
                    prepared.skip(case)
                    return record, False
                return results.predict(case, prepared, engine, extras, found_in), True

            yield results, predict

    @cached_property
    def _engine(self) -> "Engine":
        with USING_PYTORCH:
            from nnunet_joint.inference.engine import Engine  # It imports PyTorch, which a dry run does without.

            return Engine(self._model, self._device, fast=self._fast)

    @cached_property
    def _digest(self) -> str:
        return digest(self._model.files)

    def _fingerprint(self) -> str:
        words = [self._digest, self._engine.adaptation, *["fast"] * self._fast]
        words += [self._classes.dataset.joint.grouping] * (self._classes.dataset is not self._model.dataset)
        return hashlib.sha256(" ".join(words).encode()).hexdigest()
