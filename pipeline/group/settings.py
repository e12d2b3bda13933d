"""What the user asked of the group level, or of ``ulfdmri-tool harmonise``."""

from argparse import Namespace
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from ...algorithms.harmonise.design import Design
from ...algorithms.io.tables import folded
from ...algorithms.statistics.formulas import Formula
from ..console.status import Refusal, Status


@dataclass(frozen=True, kw_only=True)
class DesignSettings:
    """The harmonisation flags that the group level and ``ulfdmri-tool harmonise`` share.

    Each field is named as its flag is.
    """

    site_column: str | None
    keep: tuple[str, ...]
    reference_site: str | None
    missing_codes: tuple[float, ...]

    @classmethod
    def of(cls, args: Namespace) -> Self:
        """Build the settings from a parsed command line."""
        given = {each.name: getattr(args, each.name) for each in fields(cls)}
        lists: dict[str, Any] = {
            name: tuple(value) for name, value in given.items() if isinstance(value, list)
        }
        return cls(**given | lists)

    def check_against(self, saved: Design) -> None:
        """Refuse a site column, covariate or reference site that a saved model did not have.

        ``saved`` is that harmonisation model's design. Raises `Refusal`.
        """
        if (
            folded(self.site_column or saved.site_column) != folded(saved.site_column)
            or set(self.keep) - set(saved.covariates)
            or self.reference_site not in (None, saved.reference)
        ):
            raise Refusal(
                Status.BAD_FLAGS,
                f"The model was fitted with the site column {saved.site_column}, the covariates "
                f"{', '.join(saved.covariates) or '(none)'} and the reference site "
                f"{saved.reference or '(none)'}. Leave those flags out, or fit a new model.",
            )


@dataclass(frozen=True, kw_only=True)
class GroupSettings(DesignSettings):
    """The flags of the group level."""

    bids_dir: Path
    output_dir: Path
    participant_label: tuple[str, ...]
    session_label: tuple[str, ...]
    bids_filter_file: Path | None
    exclude_scans: Path | None
    group_column: str | None
    model: Formula | None
    permutations: int
    voxelwise: tuple[str, ...]
    atlas: Path | None
    #: The column, and the value in it that marks a control.
    controls: tuple[str, str] | None
    norms: Path | None
    harmonise: str
    harmonisation_model: Path | None
    discriminant_tracts: tuple[str, ...]
    reference: Path | None
    random_seed: int


@dataclass(frozen=True, kw_only=True)
class TableSettings(DesignSettings):
    """The flags of ``ulfdmri-tool harmonise``."""

    table: Path
    out: Path
    ignore: tuple[str, ...]
    subject_column: str | None
    feature_columns: tuple[str, ...]
    model: Path | None
    save_model: Path | None
