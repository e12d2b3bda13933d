"""An output folder's tables and images, for a notebook."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import nibabel as nib
import pandas as pd

from ..algorithms.errors import InputError, listed
from ..outputs import names
from .bids.derivatives import Derivatives
from .console.status import Refusal
from .group.measures import Kind, stack_scans
from .group.outputs import ScanOutputs, gather, warn_of_left_out
from .group.tables import read_profile_table


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """The measures of processed scans, as pandas tables keyed by ``participant_id`` and ``scan``.

    ``tracts`` and ``regions`` have a row for each scan and tract or region, ``profiles`` one for
    each node of a tract, and ``quality`` one for each scan. Diffusivities are in mm²/s. Columns
    are of the finest grid, unless they end in ``_acquired``.
    """

    tracts: pd.DataFrame
    regions: pd.DataFrame
    profiles: pd.DataFrame
    quality: pd.DataFrame

    def __repr__(self) -> str:
        counts = f"tracts: {len(self.tracts)} rows, regions: {len(self.regions)} rows"
        return f"<{type(self).__name__} of {listed(list(self.quality.scan), 3)}; {counts}>"


@dataclass(frozen=True, eq=False, repr=False)
class Results(Tables):
    """An output folder's images and pandas tables of tracts, regions, profiles and quality."""

    _folders: dict[str, Path] = field(default_factory=dict)

    def image(
        self, scan: str, name: str, *, acquired: bool = False, space: str | None = None
    ) -> nib.Nifti1Image:
        """Load a scan's ``mask``, its ``dwi`` series, or a map such as ``fa``, ``adc`` or ``v1``.

        It is on the finest grid, unless the ``acquired`` one or an output ``space`` is asked for.
        Where several models have a map of one name, the tensor's is meant, unless the model is
        prefixed as in ``dki_mk``.
        """
        if scan not in self._folders:
            raise KeyError(f"there is no scan {scan}, only {listed(list(self._folders))}")
        model, _, parameter = name.rpartition("_")
        for res in [None] if acquired else [None, "*"] if space else [names.res(True), None]:
            kind = {"mask": names.MASK, "dwi": names.SERIES}.get(name)
            patterns = [
                kind.of(scan, space=space, res=res)
                if kind
                else names.MODEL_MAP.of(scan, space=space, model=each, param=parameter, res=res)
                for each in ([model] if model else ["tensor", "*"])
            ]
            for pattern in patterns:
                if found := sorted(self._folders[scan].glob(pattern)):
                    return nib.Nifti1Image.from_filename(found[0])
        raise KeyError(f"{scan} has no image {name}" + f" in the space {space}" * bool(space))


def load_results(
    output_dir: str | PathLike[str], bids_dir: str | PathLike[str] | None = None
) -> Results:
    """Load the tables of an output folder's finished scans, with access to their images.

    The folder may be of any release, and a warning names its unfinished scans. With the
    ``bids_dir``, scans whose inputs were changed or removed since are left out too.
    """
    root = Path(output_dir).resolve()
    Derivatives(root).check()
    try:
        outputs = gather(root, Path(bids_dir) if bids_dir else None)
    except Refusal as refusal:
        raise InputError(root, "it holds no finished scan", "Give an output folder") from refusal
    warn_of_left_out(outputs)
    scans = outputs.scans
    return Results(
        stack_scans({scan.name: scan.tables.get(Kind.TRACT) for scan in scans}),
        stack_scans({scan.name: scan.tables.get(Kind.REGION) for scan in scans}),
        stack_scans({scan.name: _profiles(scan) for scan in scans}),
        pd.DataFrame(
            {
                "participant_id": s.id.subject,
                "scan": s.name,
                **s.quality,
                "verdict": s.verdict or None,
            }
            for s in scans
        ),
        {scan.name: scan.folder for scan in scans},
    )


def _profiles(scan: ScanOutputs) -> pd.DataFrame | None:
    path = scan.file(names.TRACT_PROFILES)
    return read_profile_table(path) if path.exists() else None
