"""The job: one scan with its plan, ready to be processed."""

from dataclasses import dataclass

from ...outputs.record import ProcessingRecord
from ...workflows.plan import Plan
from ..bids.series import Series


@dataclass(frozen=True)
class Job:
    """One scan that is ready to be processed: its input files and its plan of methods.

    ``record`` is the start of the scan's processing record: all that is known beforehand.
    """

    series: Series
    plan: Plan
    record: ProcessingRecord
