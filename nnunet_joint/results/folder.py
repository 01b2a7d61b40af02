"""A folder of results: whose they are, which of them still hold, and the tables over all."""

import shutil
import sys
import traceback
import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnunet_joint.dataset.nesting import Classes
from nnunet_joint.domain.findings import Flag
from nnunet_joint.errors import InputError
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.intake.cases import RUN_FILE, Intake, Visit
from nnunet_joint.io.formats import without_ending
from nnunet_joint.reports.cohort_page import write_report
from nnunet_joint.reports.colour_tables import write_colour_tables
from nnunet_joint.reports.skipped_files import update_unread
from nnunet_joint.reports.tables import write_tables
from nnunet_joint.results.corrections import is_as_measured, label_files, make_way, still_kept
from nnunet_joint.results.one_case import Extras, Prepared, recorded_inputs, segment
from nnunet_joint.results.records import Choice, Record, case_folder, read_record, write_record
from nnunet_joint.results.subjects import Change, changes_of, with_visit
from nnunet_joint.support.files import read_json, remove_partial, write_json
from nnunet_joint.support.names import folded
from nnunet_joint.support.parsing import without_version

if TYPE_CHECKING:
    from nnunet_joint.inference.engine import Engine

FORMAT_VERSION = 1
"""Of run.json."""

_OWN_FILES = ("volumes.csv", "lesions.csv", "changes.csv", "report.html", "dataset.json", "cases", "colours")


class Results:
    """One model's results in one folder."""

    def __init__(
        self, folder: Path, model: ModelFolder, classes: Classes, fingerprint: str, min_lesion_ml: float
    ) -> None:
        self.folder, self.model, self.classes, self.fingerprint = folder, model, classes, fingerprint
        self.min_lesion_ml = min_lesion_ml
        self.versions = {name: version(name) for name in ("nnunet-joint", "nnunetv2", "torch")}

    @property
    def description(self) -> dict[str, Any]:
        path = self.model.path.resolve()
        return {
            "name": f"{path.parent.name}/{path.name}",
            "folder": str(path),
            "folds": list(self.model.checkpoints),
            "checkpoint": next(iter(self.model.checkpoints.values())).name,
            "sha256": self.fingerprint,
        }

    def open(self) -> None:
        """Claim the folder, unless it holds another model's results or files that we would overwrite."""
        run = self.folder / RUN_FILE
        with self._writing():
            if run.exists():
                earlier = without_version(read_json(run), FORMAT_VERSION, str(run)).get("model")
                if not isinstance(earlier, dict) or earlier.get("sha256") != self.fingerprint:
                    raise InputError(
                        f"{self.folder} holds results of another model, or of other folds or settings (see {run}). "
                        "Choose a new folder with -o, or remove this one."
                    )
            elif self.folder.is_dir():
                taken = [path for path in self.folder.iterdir() if path.name in _OWN_FILES or without_ending(path.name)]
                # Another part of the same run may have started just now.
                if taken and not run.exists():
                    raise InputError(f"{taken[0]} is no result of this command. Choose a new or empty folder with -o.")
            self.folder.mkdir(parents=True, exist_ok=True)
            write_json(run, {"version": FORMAT_VERSION, "model": self.description, "versions": self.versions})
            (self.folder / "cases").mkdir(exist_ok=True)
            write_json(
                self.folder / "dataset.json",
                read_json(self.model.path / "dataset.json") | self.classes.dataset.to_json(),
            )
            write_colour_tables(self.folder / "colours", self.classes.dataset.class_names)

    def finished(self, case: Visit, extras: Extras) -> Record | None:
        """The case's record, if its labels are still those that it measured, and all its files are there."""
        record = self._with_labels(case)
        if record is None or record.error or record.min_lesion_ml != self.min_lesion_ml:
            return None
        lead = case.inputs.get(record.lead or self.classes.dataset.channels[0])
        wanted = (case_folder(self.folder, case.name) / name for name in extras.names(bool(lead and lead.series)))
        if not all(map(Path.exists, [*wanted, *map(self.folder.joinpath, record.files)])):
            return None
        with suppress(InputError), self._writing():
            if is_as_measured(self.folder, record):
                if (placed := with_visit(record, case)) != record:
                    write_record(self.folder, placed)
                return placed
        return None

    def _with_labels(self, case: Visit) -> Record | None:
        """The case's record, if the folder holds labels that were made of these very scans."""
        record = self.record(case.name)
        if case.fault or record is None or record.uncertainty is None or not label_files(self.folder, case.name):
            return None
        try:
            inputs = recorded_inputs(case)
        except InputError:
            return None
        same = {key: each.sha256 for key, each in inputs.items()} == {k: v.sha256 for k, v in record.inputs.items()}
        return record if same else None

    def record(self, case: str) -> Record | None:
        record = read_record(self.folder, case)
        return record if record and (record.case, record.model) == (case, self.fingerprint) else None

    def records(self, but: Container[str] = ()) -> list[Record]:
        found = (self.record(path.name) for path in (self.folder / "cases").iterdir() if path.name not in but)
        return [record for record in found if record]

    def predict(
        self, case: Visit, prepare: Callable[[Visit], Prepared], engine: "Engine", extras: Extras, found_in: Path | None
    ) -> Record:
        """Labels of these very scans are kept, and measured again. A case that fails leaves a record of why."""
        kept, dataset = self._with_labels(case), self.classes.dataset
        with self._writing():
            record = kept or Record(case.name, self.fingerprint, case.fault, flags=tuple(self._replacing(case)))
            record = replace(
                with_visit(record, case),
                versions=record.versions or self.versions,
                choices=tuple(Choice(str(each.path.absolute()), modality, why) for each, modality, why in case.choices),
                folder=str(found_in.absolute()) if found_in else None,
                min_lesion_ml=self.min_lesion_ml,
            )
            moved = [] if kept else make_way(self.folder, case.name, self.record(case.name), dataset)
            if not kept:
                self._remove(case.name)
            try:
                if not case.fault:
                    ready = prepare(case)
                    record = segment(
                        case, ready, record, engine, self.classes, self.folder, extras, keeps_labels=bool(kept)
                    )
            except InputError as error:
                record = replace(record, error=str(error))
            except OSError:
                raise
            except Exception as error:  # One odd scan must not stop a cohort.
                # Its text may quote a header, so only the place is told.
                origin = traceback.extract_tb(error.__traceback__)[-1]
                print(f"{case.name}: {type(error).__name__} in {origin.filename}:{origin.lineno}", file=sys.stderr)
                where = next(iter(case.inputs.values())).path
                cause = "Memory ran out" if "memory" in repr(error).lower() else f"{type(error).__name__} was raised"
                record = replace(record, error=f"{cause} on {where} or a scan beside it. Check that it shows a brain.")
            if record.error and kept:
                record = record.without_measures()
            elif record.error:
                self._remove(case.name)
                with suppress(InputError):
                    record = replace(record, inputs={} if case.fault else recorded_inputs(case))
            for path in still_kept(self.folder, case.name, moved):
                text = f"Its label map may have been edited, and is now {path.relative_to(self.folder)}."
                warnings.warn(f"{case.name}: {text}", stacklevel=1)
                record = replace(record, flags=(Flag("warning", text), *record.flags))
            write_record(self.folder, record)
        return record

    def summarise(self, intake: Intake) -> list[Change]:
        """Write the tables and the report from the records that there are, those of earlier batches too."""
        own = {
            case.name: self.record(case.name)
            or Record(case.name, self.fingerprint, "Not done yet. Run the command again.")
            for case in intake.cases
        }
        scans = {(each.path, each.sha256) for record in own.values() for each in record.inputs.values()}

        def still_counts(record: Record) -> bool:
            """Not if its scans are another case's now, or it failed and has since left the folder."""
            if record.error:
                return record.folder not in (None, str(intake.folder.absolute()))
            return scans.isdisjoint((each.path, each.sha256) for each in record.inputs.values())

        with self._writing():
            records = [*own.values(), *map(self._checked, filter(still_counts, self.records(but=own)))]
            records.sort(key=lambda record: folded(record.case))
            unread = update_unread(self.folder, intake)
            changes = list(changes_of(self.folder, records, dataset := self.classes.dataset))
            write_tables(self.folder, records, changes, dataset)
            write_report(self.folder, records, changes, unread, dataset, self.description, self.versions)
        return changes

    def _checked(self, record: Record) -> Record:
        """Of another batch, whose scans are not at hand to measure it again."""
        with suppress(InputError):
            if record.error or record.labels is None or is_as_measured(self.folder, record):
                return record
        text = "Its label map has changed since it was measured. Run the command on its scans again."
        return replace(record, flags=(Flag("warning", text), *record.flags))

    def _replacing(self, case: Visit) -> Iterator[Flag]:
        """A later batch may use a name again, for another visit or person."""
        earlier = self.record(case.name)
        if earlier is None or earlier.error or not (paths := [Path(each.path) for each in earlier.inputs.values()]):
            return
        if {path.resolve() for path in paths}.isdisjoint(each.path.resolve() for each in case.scans):
            with suppress(InputError):
                if {each.sha256 for each in earlier.inputs.values()} & {
                    e.sha256 for e in recorded_inputs(case).values()
                }:
                    return
            text = f"It replaces a result of this name that was made from {paths[0]}. To keep both, rename one."
            warnings.warn(f"{case.name}: {text}", stacklevel=1)
            yield Flag("warning", text)

    def _remove(self, case: str) -> None:
        folder = case_folder(self.folder, case)
        # The record goes first: it alone says that a case is done.
        for path in (folder / "record.json", self.folder / f"{case}.nii.gz"):
            path.unlink(missing_ok=True)
        remove_partial(self.folder, f"{case}.nii.gz")
        if folder.exists():
            shutil.rmtree(folder)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{error.filename or self.folder} cannot be written ({error.strerror}). "
                "Make room or choose another folder with -o, and run the command again."
            ) from None
