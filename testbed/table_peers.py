"""Independent implementations of ComBat and the ICC."""

import contextlib
import io

import numpy as np
import pandas as pd
import pingouin
from neuroCombat import neuroCombat

from testbed.cohort import Cohort


def neurocombat(cohort: Cohort) -> np.ndarray:
    """The cohort as neuroCombat harmonises it, keeping the group and age."""
    with contextlib.redirect_stdout(io.StringIO()):
        return neuroCombat(cohort.observed.T, cohort.participants, "site", ["group"], ["age"])[
            "data"
        ].T


def pingouin_icc(first: np.ndarray, second: np.ndarray) -> float:
    table = pd.DataFrame({"first": first, "second": second}).reset_index().melt("index")
    result = pingouin.intraclass_corr(table, "index", "variable", "value").set_index("Type").ICC
    return float(result.get("ICC(A,1)", result.get("ICC2")))
