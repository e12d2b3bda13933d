"""Whether a scan's stored results still hold, and why not."""

from . import names
from .record import ProcessingRecord

NEW = "it has not been processed yet"
UNFINISHED = "its last run did not finish"
EMPTY = "its last run wrote no outputs"


def fingerprint(inputs: str, code: str) -> str:
    """Join the digest of a scan's inputs and settings with the software's, for its record."""
    return f"{inputs}:{code}"


def outdated(
    stored: ProcessingRecord, planned: ProcessingRecord, any_code: bool = False
) -> str | None:
    """Why a scan's ``stored`` results must be made again, or None if they are up to date.

    The reason is a clause, such as "its last run did not finish". ``planned`` is the record that a
    run would begin with now. With ``any_code``, a change of software does not count.
    """
    if stored.failure:
        return UNFINISHED
    if is_empty(stored):
        return EMPTY
    (old_inputs, _, old_code), (inputs, _, code) = (
        record.fingerprint.partition(":") for record in (stored, planned)
    )
    if stored.source != planned.source:
        return "its image or gradient table has changed"
    # Another version may digest the same settings differently, so the software comes first.
    if old_code != code and not any_code:
        return _software_change(stored.versions, planned.versions)
    if old_inputs != inputs:
        return "a setting, its sidecar, or a file that a flag names has changed"
    return None


def is_empty(record: ProcessingRecord) -> bool:
    """Whether a scan's record lists no file of any step.

    Version 0.1.0 stored such a record as a success, if its plugin did not wait for the steps.
    """
    return bool(record.scan) and all(name.endswith(names.QUALITY()) for name in record.files)


def _software_change(old: dict[str, str], new: dict[str, str]) -> str:
    for name, version in new.items():
        if old.get(name, version) != version:
            return f"it was processed with {name} {old[name]}, and this is {version}"
    return "the code of ulfdmri, or a file that it ships, has changed"
