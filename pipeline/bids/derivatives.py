"""The output folder. A scan's files appear together, and replace all that it had before."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...algorithms.io.atomic import staged_folder, write_text
from ...outputs import names
from ...outputs.record import STEP_FILE, ProcessingRecord
from ...outputs.staleness import NEW, outdated
from ...outputs.verdict import reasons, verdict
from ...reports.pages import subject_page
from ..console.status import Refusal, Status
from .locks import locked
from .provenance import versions
from .series import Series
from .sidecars import read_sidecar

#: Of the names and content of the output folder as a whole.
FORMAT_VERSION = 1
#: A subject's scans take turns to move their files in, so a shorter wait is not worth a message.
_PUBLISHING_SECONDS = 20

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
    """The BIDS derivatives dataset at ``root``."""

    def __init__(self, root: Path) -> None:
        self.root, self._description = root, root / "dataset_description.json"

    @property
    def exists(self) -> bool:
        """Whether a run has begun the dataset."""
        return self._description.exists()

    def check(self) -> None:
        """Refuse a folder that holds another dataset."""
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
        """Write the dataset's own files. They are the same for every job of one version."""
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

    def records(self, subject: str) -> list[ProcessingRecord]:
        """The processing records of all of a subject's scans."""
        paths = (self.root / subject / "log").glob(names.RECORD.of("*"))
        return [ProcessingRecord.load(path) for path in sorted(paths)]

    def record(self, series: Series) -> ProcessingRecord:
        """The scan's stored record, which is empty if it was never processed."""
        path = names.record_path(self.root, series.name)
        return ProcessingRecord.load(path) if path.exists() else ProcessingRecord()

    def why_process(
        self, series: Series, planned: ProcessingRecord, any_code: bool = False
    ) -> str | None:
        """Why a scan must be computed, as a clause, or None if its outputs are up to date.

        With ``any_code``, outputs of any version of the software will do.
        """
        stored, subject = self.record(series), self.root / series.subject
        if not stored.scan:
            return NEW
        if reason := outdated(stored, planned, any_code):
            return reason
        files = [self.report(series.subject), *(subject / name for name in sorted(_files(stored)))]
        return next((f"{path.name} is missing" for path in files if not path.is_file()), None)

    def publish(
        self,
        series: Series,
        planned: ProcessingRecord,
        steps: Sequence[Path],
        outcome: ProcessingRecord,
    ) -> ProcessingRecord:
        """Move the steps' products in, and write the subject's report.

        ``steps`` are work folders, and ``outcome`` holds any failure. A failed scan gets its
        figures, but no derivatives: those of an earlier run stay.

        Returns the scan's whole processing record.
        """
        subject = self.root / series.subject
        with locked(subject / "log" / ".lock", series.subject, _PUBLISHING_SECONDS):
            earlier = self.record(series)
            with staged_folder(subject, series.name) as staging:
                record = _gather(series, planned, steps, outcome, staging)
                if record.failure:
                    record.files, record.fingerprint = earlier.files, ""
                # Should this be cut short, the next run knows every name that may be there.
                touched = sorted(_files(earlier) | _files(record))
                self._save(
                    series,
                    replace(
                        planned, files=touched, fingerprint="", failure="The run was interrupted."
                    ),
                )
                for name in _files(earlier) - set(record.files if record.failure else ()):
                    if (subject / name).resolve().is_relative_to(subject.resolve()):
                        (subject / name).unlink(missing_ok=True)
            others = [other for other in self.records(series.subject) if other.scan != series.name]
            records = sorted([record, *others], key=lambda each: each.scan)
            write_text(self.report(series.subject), subject_page(series.subject, records, subject))
            self._save(series, record)
        return record

    def _save(self, series: Series, record: ProcessingRecord) -> None:
        write_text(names.record_path(self.root, series.name), record.to_json())


def _files(record: ProcessingRecord) -> set[str]:
    return {*record.files, *(figure["file"] for figure in record.figures)}


def _gather(
    series: Series,
    planned: ProcessingRecord,
    steps: Sequence[Path],
    outcome: ProcessingRecord,
    staging: Path,
) -> ProcessingRecord:
    """Copy the steps' files to their final names below ``staging``, and join their records."""
    scan_folder = series.folder.relative_to(series.subject)

    def place(folder: Path, name: str) -> Path:
        (staging / folder).mkdir(parents=True, exist_ok=True)
        return staging / folder / f"{series.name}_{name}"

    def copy(source: Path, folder: Path) -> str:
        return str(shutil.copyfile(source, place(folder, source.name)).relative_to(staging))

    record = ProcessingRecord(
        scan=series.name,
        protocol=planned.protocol,
        source=planned.source,
        fingerprint=planned.fingerprint,
        failure=outcome.failure,
        failure_kind=outcome.failure_kind,
    )
    record.extend(planned)
    for step in steps:
        own = ProcessingRecord.load(step / STEP_FILE)
        own.files = (
            [] if outcome.failure else [copy(step / name, scan_folder) for name in own.files]
        )
        for figure in own.figures:
            figure["file"] = copy(step / figure["file"], Path("figures"))
        record.extend(own)
    record.extend(outcome)
    if not outcome.failure:
        quality = place(scan_folder, names.QUALITY())
        found = [reason.text for reason in reasons(record)]
        judgement = {"warnings": record.warnings, "verdict": verdict(record), "reasons": found}
        quality.write_text(json.dumps(record.quality | judgement, indent=2))
        record.files.append(str(quality.relative_to(staging)))
    return record
