"""Reference ranges of a study's controls, and the file that carries them to new patients."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ...algorithms.harmonise.design import Design
from ...algorithms.io.text import read_versioned
from ...algorithms.statistics.reference_ranges import ReferenceRange
from ...outputs.acquisition import Acquisition
from .definitions import Definitions

FORMAT, FORMAT_VERSION = "ulfdmri norms", 1
#: A measure, and the label of its tract or region.
Feature = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Norms:
    """The normative model of a study's controls, which holds no individual's values.

    ``ranges`` has a regression for each measure and tract or region, and ``repeats`` its
    within-person variance and degrees of freedom. ``design`` has the covariates, among which the
    site is ``site_column``, and ``limits`` each numeric one's range, rounded outward.
    ``protocols`` (by site), ``methods`` and ``definitions`` say how the controls were scanned,
    processed and measured.
    """

    design: Design
    site_column: str | None
    limits: dict[str, list[float]]
    protocols: dict[str, Acquisition]
    methods: list[str]
    definitions: Definitions
    ranges: dict[Feature, ReferenceRange]
    repeats: dict[Feature, tuple[float, float]]

    def save(self, path: Path) -> None:
        """Write the norms as a JSON file, which `load` reads."""
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}
        for name in ("ranges", "repeats"):
            content[name] = list(content[name].items())
        path.write_text(json.dumps(content, default=np.ndarray.tolist), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Norms":
        """Read the norms that `save` wrote. Raises `InputError` for any other file."""
        other = "holds no reference ranges"
        remedy = "Give the norms.json that a run with --controls saved"
        return read_versioned(path, FORMAT, FORMAT_VERSION, cls._from_json, other, remedy)

    @classmethod
    def _from_json(cls, content: dict) -> "Norms":
        design = Design.from_json(content["design"])
        size = 1 + design.column_count
        ranges = {
            (measure, label): ReferenceRange(
                np.array(own["effects"], float).reshape(size),
                np.array(own["inverse"], float).reshape(size, size),
                float(own["scatter"]),
                int(own["freedom"]),
            )
            for (measure, label), own in content["ranges"]
        }
        return cls(
            design,
            content["site_column"],
            {name: [float(a), float(b)] for name, (a, b) in content["limits"].items()},
            {site: Acquisition(**each) for site, each in content["protocols"].items()},
            list(content["methods"]),
            dict(content["definitions"]),
            ranges,
            {(m, label): (float(v), float(n)) for (m, label), (v, n) in content["repeats"]},
        )


def design_matrix(design: Design, variables: pd.DataFrame) -> np.ndarray:
    """The design matrix (N, 1 + K) of N scans: a constant, and the design's K covariate columns.

    ``variables`` has a row for each scan, and must lack no covariate.
    """
    return np.column_stack([np.ones(len(variables)), design.covariate_matrix(variables)])
