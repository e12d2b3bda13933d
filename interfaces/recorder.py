"""How a step hands over derivatives, figures and text. Nothing else needs wiring for them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms.dwi.files import write_scan
from ..algorithms.dwi.grids import Grid
from ..algorithms.dwi.nifti import SCANNER_XFORM, write_image
from ..algorithms.dwi.scan import Scan
from ..algorithms.errors import ProcessingError, ScanNote, ScanWarning
from ..algorithms.io.tables import write_tsv
from ..algorithms.methods import Method
from ..outputs import names
from ..outputs.record import ProcessingRecord
from ..reports.slices import Mosaic
from .painter import Drawing, paint

#: The significant bits that are stored. They round a map by at most 0.05% of its value, a measured
#: series by 0.1%, and an FOD or an inferred series by 0.4%, which is far below any scan's noise.
MAP_BITS, SERIES_BITS, INFERRED_BITS = 11, 10, 8


class Recorder:
    """Writes a step's derivatives and figures into its folder, and lists them in its ``record``.

    The record also takes the step's warnings and its text for the report. ``run`` names the run
    that the step works on, if the scan combines several.
    """

    def __init__(self, folder: Path, run: str = "") -> None:
        self.folder, self.run = folder, run
        self.record = ProcessingRecord()

    def of_run(self, text: str) -> str:
        """The text, with the run's name before it if the step works on one of several runs."""
        return f"{self.run}: {text}" if self.run else text

    def keep(self, warning: ScanWarning) -> None:
        """Add a warning to the record with its verdict and step, or a `ScanNote` as a note."""
        text = self.of_run(str(warning))
        if isinstance(warning, ScanNote):
            self.record.extend(ProcessingRecord(notes=[text]))
        else:
            severities, steps = {text: warning.verdict}, {text: self.folder.name}
            self.record.extend(
                ProcessingRecord(warnings=[text], severities=severities, steps=steps)
            )

    def file(self, name: str, **sidecar: Any) -> Path:
        """List a derivative in the record, and return the path at which to write it.

        Any keyword arguments are written now, as its JSON sidecar.
        """
        self.record.files.append(name)
        if sidecar:
            self.file(f"{name.partition('.')[0]}.json").write_text(json.dumps(sidecar, indent=2))
        return self.folder / name

    def image(
        self,
        name: str,
        data: np.ndarray,
        grid: Grid,
        may_be_blank: bool = False,
        xform_code: int = SCANNER_XFORM,
        bits: int = MAP_BITS,
        **sidecar: Any,
    ) -> None:
        """Save an image (X, Y, Z, ...) as a NIfTI derivative, with its JSON ``sidecar``.

        Values keep ``bits`` significant bits, and ``xform_code`` is the header's code of the world
        space. An image that is not finite raises `ProcessingError`, as does one that is all zero
        unless it ``may_be_blank``.
        """
        _check(name, data, may_be_blank)
        write_image(self._image_path(name, grid, sidecar), data, grid.affine, xform_code, bits)

    def series(self, name: str, scan: Scan, bits: int = SERIES_BITS, **sidecar: Any) -> None:
        """Save a diffusion series as a NIfTI derivative, with its .bval, .bvec and ``sidecar``.

        Values keep ``bits`` significant bits.
        """
        sidecar = {**sidecar, "SkullStripped": False}
        _check(name, scan.data, may_be_blank=False)
        write_scan(scan, self._image_path(name, scan.grid, sidecar), bits=bits)
        self.record.files += [name.replace(".nii.gz", table) for table in (".bval", ".bvec")]

    def table(
        self, name: str, rows: Sequence[Mapping[str, Any]], title: str = "", **sidecar: Any
    ) -> None:
        """Save a TSV table, in which None and NaN are n/a. With a title, the report shows it.

        Without rows, it has the columns that its sidecar describes.
        """
        write_tsv(self.file(name, **sidecar), rows, None if rows else list(sidecar))
        if title:
            plain = [{name: _as_json(value) for name, value in row.items()} for row in rows]
            self.record.tables.append({"title": title, "rows": plain})

    def figure(self, name: str, figure: Drawing, title: str, caption: str) -> None:
        """Add a figure to the report. ``name`` is a BIDS label, unique within the scan."""
        file = names.FIGURE(desc=name + "".join(filter(str.isalnum, self.run)))
        paint(figure, self.folder / file)
        entry = {"file": file, "title": self.of_run(title), "caption": caption, "rows": "[]"}
        if isinstance(figure, Mosaic):
            entry["rows"] = json.dumps(figure.labels)
            entry |= {"columns": str(figure.columns), "panels": str(figure.panels)}
        self.record.figures.append(entry)

    def describe(self, sentence: str, *references: str) -> None:
        """Add a sentence and its references to the report's methods paragraph."""
        self.record.methods.append(sentence)
        self.record.references += references

    def cite(self, method: Method) -> Method:
        """Add a method's sentence and references to the methods paragraph, and return it."""
        self.describe(method.description, *method.references)
        return method

    def _image_path(self, name: str, grid: Grid, sidecar: dict[str, Any]) -> Path:
        sidecar = {"SkullStripped": True, **sidecar}
        if "res-" in name:
            sidecar["Resolution"] = " x ".join(f"{size:.4g}" for size in grid.voxel_size) + " mm"
        return self.file(name, **sidecar)


def _check(name: str, data: np.ndarray, may_be_blank: bool) -> None:
    extremes = data.min(), data.max()
    if not np.isfinite(extremes).all() or not (may_be_blank or any(extremes)):
        raise ProcessingError(
            f"The image {name.partition('.')[0]} came out blank or not finite. "
            "Look at the report's earlier steps."
        )


def _as_json(value: Any) -> Any:
    """A value fit for JSON, which has no NaN or infinity: those become None and text."""
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value
