"""The output folder. A scan's results appear together, and only they replace earlier ones."""

import json
import shutil
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from ...algorithms.errors import InputError
from ...algorithms.io.atomic import staged_folder, write_text
from ...outputs import names
from ...outputs.identity import ScanId
from ...outputs.record import STEP_FILE, ProcessingRecord, State
from ...outputs.staleness import NEW, UNFINISHED, outdated
from ...outputs.verdict import reasons, verdict
from ...reports.pages import subject_page
from ...workflows.settings import STAGES
from ..console.status import Refusal, Status
from .locks import locked
from .provenance import versions
from .series import Series, name_of
from .sidecars import read_sidecar
from .standing import Inputs, Standing, series_of, standings, stored_records

#: Of the names and content of the output folder as a whole.
FORMAT_VERSION = 1
#: A subject's scans take turns to move their files in, so a shorter wait is not worth a message.
_PUBLISHING_SECONDS = 20

#: An attempt's figures must not take the place of the results' own.
_ATTEMPT_FIGURES = Path("figures", "attempt")
#: The quality figures that each of a combined scan's runs has, and how the scan's own is chosen.
_WORST_OF_RUNS = {"distortion_mm": max, "opposite_correlation": min}

#: Reports, and the names that the BIDS schema lacks, derived gradient tables included.
_BIDSIGNORE = """\
*.html
log
figures
group
slurm
*_dwi.bval
*_dwi.bvec
*_dwimap.*
*_desc-susceptibility_fieldmap.*
*_relmat.*
*_tractogram.*
*_stats.*
*_weights.*
*_xfm.*
"""


class Derivatives:
    """The output folder at ``root``, a BIDS derivatives dataset.

    It tells whether a scan's results are up to date, and stores new results, records and reports.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self._description = root / "dataset_description.json"

    @property
    def exists(self) -> bool:
        """Whether a run has begun the derivatives dataset, by writing its description."""
        return self._description.exists()

    def check(self) -> None:
        """Raise `Refusal` if the folder holds another program's dataset or a newer format."""
        if not self.exists:
            return
        description = read_sidecar(self._description)
        if description.get("ulfdmriFormatVersion") not in range(1, FORMAT_VERSION + 1):
            raise Refusal(
                Status.CANNOT_WRITE,
                f"{self.root}: it holds a dataset that this version of ulfdmri did not write. "
                "Choose another output folder.",
            )

    def create(self) -> None:
        """Write the output folder's dataset_description.json and .bidsignore.

        They are the same for every job of one ulfdmri version.
        """
        description = {
            "Name": "ulfdmri derivatives",
            # The first version whose labels may hold the + of a template's cohort.
            "BIDSVersion": "1.10.1",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "ulfdmri", "Version": versions()["ulfdmri"]}],
            "ulfdmriFormatVersion": FORMAT_VERSION,
        }
        write_text(self._description, json.dumps(description, indent=2))
        write_text(self.root / ".bidsignore", _BIDSIGNORE)

    def report(self, subject: str) -> Path:
        """The path of a subject's HTML report, whether or not it exists."""
        return self.root / f"{subject}.html"

    def record(self, series: Series) -> ProcessingRecord:
        """The processing record of a scan's last stored results, empty if it has none."""
        return stored_records(self.root, ScanId.of(series.name))[0] or ProcessingRecord()

    def why_process(
        self, series: Series, planned: ProcessingRecord, any_code: bool = False
    ) -> str | None:
        """Why a scan must be computed, as a clause, or None if its outputs are up to date.

        ``planned`` is the record of the intended run, which is compared with the stored one. With
        ``any_code``, outputs of any version of the software will do.
        """
        stored = self.record(series)
        subject = self.root / series.subject
        if not stored.scan:
            tried = names.record_path(self.root, series.name, names.ATTEMPT).exists()
            return UNFINISHED if tried else NEW
        if reason := outdated(stored, planned, any_code):
            return reason
        files = [self.report(series.subject), *(subject / name for name in sorted(_files(stored)))]
        return next((f"{path.name} is missing" for path in files if not path.is_file()), None)

    def stages_lost(self, series: Series, planned: ProcessingRecord) -> list[str]:
        """The stages whose stored results the ``planned`` run would remove by stopping early."""
        stored = self.record(series)
        # Earlier versions did not record their last stage, but only that one writes tables.
        tables = names.TRACT_TABLE(), names.REGION_TABLE()
        whole = any(name.endswith(tables) for name in stored.files)
        reached = stored.stop_after or STAGES[-1 if whole else 0]
        return list(STAGES[STAGES.index(planned.stop_after) + 1 : STAGES.index(reached) + 1])

    def publish(
        self,
        series: Series,
        planned: ProcessingRecord,
        steps: Sequence[Path],
        outcome: ProcessingRecord,
    ) -> tuple[ProcessingRecord, list[str]]:
        """Store a run's files and record in the output folder, and rewrite the subject's report.

        ``planned`` is the record made before the run, ``steps`` are the work folders of its
        finished steps, and ``outcome`` holds any failure. A failed run is stored apart with its
        figures, and leaves the scan's earlier results as they are. Returns the run's whole record,
        and the names of the earlier derivatives that were removed because the run did not make
        them again.
        """
        subject = self.root / series.subject
        removed = []
        with self._turn_of(series):
            earlier = self.record(series)
            self._forget_attempt(series)
            with staged_folder(subject, series.name) as staging:
                record = _gather(series, planned, steps, outcome, staging)
                if not record.failure:
                    # Should this be cut short, the next run knows every name that may be there.
                    touched = sorted(_files(earlier) | _files(record))
                    failure = "The run was interrupted."
                    self._save(series, replace(planned, files=touched, failure=failure))
            if record.failure:
                self._save(series, record, names.ATTEMPT)
            else:
                removed = sorted(set(earlier.files) - _files(record))
                _remove(subject, _files(earlier) - _files(record))
                self._save(series, replace(record, serial=self._next_serial(series)))
            self._write_report(series)
        return record, removed

    def refuse(self, series: Series, error: InputError) -> None:
        """Record in the output folder and the subject's report that a scan's input was refused.

        Nothing is written if the scan has valid results from the same input files.
        """
        own = set(map(name_of, series.images))
        planned = ProcessingRecord(scan=series.name, covers=sorted(own - {series.name}))
        with suppress(InputError, OSError):
            planned.source = series.digest()
        found = standings(self.root, series.subject, Inputs(series.root))
        done = [each for each in found if each.state is State.DONE]
        # Earlier versions recorded no inputs, so only their source shows a change.
        sources = {e.results.source for e in done if e.results and e.scan.name == series.name}
        if not planned.source or sources - {planned.source} or not own <= series_of(done):
            outcome = ProcessingRecord()
            outcome.fail(error)
            self.publish(series, planned, [], outcome)

    def is_settled(self, series: Series) -> bool:
        """Whether a scan has valid stored results, with no refused or failed run after them."""
        found = standings(self.root, series.subject)
        own = [each for each in found if each.scan.name == series.name and not each.attempt]
        return any(each.state is State.DONE for each in own)

    def confirm(self, series: Series) -> ProcessingRecord:
        """Make a scan's up-to-date results its current ones again, and return their record.

        They then supersede any others of the same series, and a later failed or refused run is
        forgotten.
        """
        record = self.record(series)
        if not self.is_settled(series):
            with self._turn_of(series):
                self._forget_attempt(series)
                self._save(series, replace(record, serial=self._next_serial(series)))
                self._write_report(series)
        return record

    def _turn_of(self, series: Series) -> AbstractContextManager:
        lock = self.root / series.subject / "log" / ".lock"
        return locked(lock, series.subject, _PUBLISHING_SECONDS)

    def _next_serial(self, series: Series) -> int:
        found = standings(self.root, series.subject)
        return 1 + max((each.results.serial for each in found if each.results), default=0)

    def _forget_attempt(self, series: Series) -> None:
        if attempt := stored_records(self.root, ScanId.of(series.name))[1]:
            names.record_path(self.root, series.name, names.ATTEMPT).unlink()
            _remove(self.root / series.subject, _files(attempt))
            with suppress(OSError):
                (self.root / series.subject / _ATTEMPT_FIGURES).rmdir()

    def _write_report(self, series: Series) -> None:
        found = standings(self.root, series.subject, Inputs(series.root))
        records = [record for each in found if (record := _as_reported(each))]
        page = subject_page(series.subject, records, self.root / series.subject)
        write_text(self.report(series.subject), page)

    def _save(
        self, series: Series, record: ProcessingRecord, kind: names.Name = names.RECORD
    ) -> None:
        write_text(names.record_path(self.root, series.name, kind), record.to_json())


def _as_reported(standing: Standing) -> ProcessingRecord | None:
    """The record to show for a scan in its subject's report, or None if it has none.

    Results get a warning if a later run failed or was refused, or if they are no longer valid.
    """
    results, attempt = standing.results, standing.attempt
    if standing.state is State.DAMAGED:
        return ProcessingRecord(scan=standing.scan.name, failure=standing.reason)
    if attempt and (not results or standing.state is attempt.state):
        return replace(attempt, files=results.files if results else attempt.files)
    if not results or (standing.state is State.DONE and not attempt):
        return results
    if attempt and standing.state is State.DONE:
        verb = "was refused" if attempt.state is State.REFUSED else "failed"
        text = f"A later run {verb}, and these results stand. {attempt.failure}"
        severity = "pass"
    else:
        text = f"These results no longer count. {standing.reason}"
        severity = "fail"
    severities = results.severities | {text: severity}
    return replace(results, warnings=[text, *results.warnings], severities=severities)


def _remove(subject: Path, files: Iterable[str]) -> None:
    for name in files:
        if (subject / name).resolve().is_relative_to(subject.resolve()):
            (subject / name).unlink(missing_ok=True)


def _files(record: ProcessingRecord) -> set[str]:
    return {*record.files, *(figure["file"] for figure in record.figures)}


def _gather(
    series: Series,
    planned: ProcessingRecord,
    steps: Sequence[Path],
    outcome: ProcessingRecord,
    staging: Path,
) -> ProcessingRecord:
    """Copy the steps' files to their final names below ``staging``, and return the run's record.

    The record joins ``planned``, the records in the work folders ``steps``, and ``outcome``, which
    holds any failure. A successful run also gets its quality file, and a failed one only its
    figures.
    """
    scan_folder = series.folder.relative_to(series.subject)

    def place(folder: Path, name: str) -> Path:
        (staging / folder).mkdir(parents=True, exist_ok=True)
        return staging / folder / f"{series.name}_{name}"

    def copy(source: Path, folder: Path) -> str:
        return str(shutil.copyfile(source, place(folder, source.name)).relative_to(staging))

    record = deepcopy(planned)
    record.failure, record.failure_kind = outcome.failure, outcome.failure_kind
    figures = _ATTEMPT_FIGURES if outcome.failure else Path("figures")
    for step in steps:
        own = ProcessingRecord.load(step / STEP_FILE)
        own.files = (
            [] if outcome.failure else [copy(step / name, scan_folder) for name in own.files]
        )
        if outcome.failure:
            # A worker that was killed may not have drawn its last figures.
            own.figures = [each for each in own.figures if (step / each["file"]).exists()]
        for figure in own.figures:
            figure["file"] = copy(step / figure["file"], figures)
        record.extend(own)
    record.extend(outcome)
    for name, worst in _WORST_OF_RUNS.items():
        if found := [run[name] for run in record.quality.get("runs", {}).values() if name in run]:
            record.quality[name] = worst(found)
    if not outcome.failure:
        quality = place(scan_folder, names.QUALITY())
        texts = [reason.text for reason in reasons(record)]
        judgement = {"warnings": record.warnings, "verdict": verdict(record), "reasons": texts}
        quality.write_text(json.dumps(record.quality | judgement, indent=2))
        record.files.append(str(quality.relative_to(staging)))
    return record
