"""The output folder. A scan's files appear together, and replace all that it had before."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from ...algorithms.io.atomic import staged_folder, write_text
from ...outputs.record import STEP_FILE, Account
from ...reports.pages import subject_page
from ..console.status import Refusal, Status
from .dataset import Series
from .provenance import versions
from .sidecars import read_sidecar

#: Of the names and content of the output folder as a whole.
FORMAT_VERSION = 1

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
*_tractogram.*
*_stats.*
*_xfm.*
"""


class Derivatives:
    def __init__(self, root: Path) -> None:
        self.root = root

    def check(self) -> None:
        """Refuse a folder that holds another dataset."""
        path = self.root / "dataset_description.json"
        if not path.exists():
            return
        description = read_sidecar(path)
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
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "ulfdmri", "Version": versions()["ulfdmri"]}],
            "ulfdmriFormatVersion": FORMAT_VERSION,
        }
        write_text(self.root / "dataset_description.json", json.dumps(description, indent=2))
        write_text(self.root / ".bidsignore", _BIDSIGNORE)

    def report(self, subject: str) -> Path:
        return self.root / f"{subject}.html"

    def accounts(self, subject: str) -> list[Account]:
        return [
            Account.load(path) for path in sorted((self.root / subject).glob("log/*_account.json"))
        ]

    def current(self, series: Series, fingerprint: str) -> Account | None:
        """The scan's account, if its outputs are whole and come from the same inputs.

        A fingerprint is ``inputs:code``. Its first half alone accepts any version of the code.
        """
        account = self._account(series)
        whole = all((self.root / series.subject / name).is_file() for name in _files(account))
        whole &= self.report(series.subject).is_file()
        return account if whole and account.fingerprint.startswith(fingerprint) else None

    def publish(
        self, series: Series, opening: Account, steps: Sequence[Path], ending: Account
    ) -> Account:
        """Move the steps' products in, and write the subject's report.

        A failed scan gets its figures, but no derivatives: those of an earlier run stay.
        """
        subject = self.root / series.subject
        (subject / "log").mkdir(parents=True, exist_ok=True)
        with FileLock(subject / "log" / ".lock"):
            earlier = self._account(series)
            with staged_folder(subject, series.name) as staging:
                account = _gather(series, opening, steps, ending, staging)
                if account.failure:
                    account.files, account.fingerprint = earlier.files, ""
                # Should this be cut short, the next run knows every name that may be there.
                names = sorted(_files(earlier) | _files(account))
                self._save(
                    series,
                    replace(
                        opening, files=names, fingerprint="", failure="The run was interrupted."
                    ),
                )
                for name in _files(earlier) - set(account.files if account.failure else ()):
                    if (subject / name).resolve().is_relative_to(subject.resolve()):
                        (subject / name).unlink(missing_ok=True)
            others = [
                other for other in self.accounts(series.subject) if other.scan != series.name
            ]
            accounts = sorted([account, *others], key=lambda each: each.scan)
            write_text(
                self.report(series.subject), subject_page(series.subject, accounts, subject)
            )
            self._save(series, account)
        return account

    def _account_path(self, series: Series) -> Path:
        return self.root / series.subject / "log" / f"{series.name}_account.json"

    def _account(self, series: Series) -> Account:
        path = self._account_path(series)
        return Account.load(path) if path.exists() else Account()

    def _save(self, series: Series, account: Account) -> None:
        write_text(self._account_path(series), account.to_json())


def _files(account: Account) -> set[str]:
    return {*account.files, *(figure["file"] for figure in account.figures)}


def _gather(
    series: Series, opening: Account, steps: Sequence[Path], ending: Account, staging: Path
) -> Account:
    """Copy the steps' files to their final names below ``staging``, and join their accounts."""
    scan_folder = series.folder.relative_to(series.subject)

    def place(folder: Path, name: str) -> Path:
        (staging / folder).mkdir(parents=True, exist_ok=True)
        return staging / folder / f"{series.name}_{name}"

    def copy(source: Path, folder: Path) -> str:
        return str(shutil.copyfile(source, place(folder, source.name)).relative_to(staging))

    account = Account(
        scan=series.name,
        protocol=opening.protocol,
        source=opening.source,
        fingerprint=opening.fingerprint,
        failure=ending.failure,
        failure_kind=ending.failure_kind,
    )
    account.extend(opening)
    for step in steps:
        told = Account.load(step / STEP_FILE)
        told.files = (
            [] if ending.failure else [copy(step / name, scan_folder) for name in told.files]
        )
        for figure in told.figures:
            figure["file"] = copy(step / figure["file"], Path("figures"))
        account.extend(told)
    account.extend(ending)
    if not ending.failure:
        quality = place(scan_folder, "desc-quality_stats.json")
        quality.write_text(json.dumps({**account.quality, "warnings": account.warnings}, indent=2))
        account.files.append(str(quality.relative_to(staging)))
    return account
