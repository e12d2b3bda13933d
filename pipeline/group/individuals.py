"""Each scan's values by feature, as they are compared with controls and between visits."""

import numpy as np
import pandas as pd

from ...algorithms.regions.names import LESION, LESION_MIRROR, VENTRICLES
from ...algorithms.tracts.measures import MEASURED_IN
from .measures import SCAN, TRACT, Kind, labels_of
from .study import Study

_MEASURES = ("fa", "md", "ad", "rd", "adc")
#: A volume is skewed, so it is compared as its logarithm.
VOLUME = "volume_mm3"
FEATURE = ["measure", "label"]


def individual_values(study: Study) -> pd.DataFrame:
    """A long table with a row for each scan, measure and tract or region, on the finest grid.

    A row has the ``value``, any standard error ``se``, the person, the tract's or region's name
    and ``label``, its ``kind`` and ``measured_in``. Lesions are left out, and the ventricles give
    only their volume in mm³. A region that repeats a tract adds only the measures that the tract
    lacks.
    """
    parts = []
    for kind, measures in study.measures.items():
        table = measures.rows.rename(columns={Kind.REGION.value: TRACT[0]})
        for name in (each for each in (*_MEASURES, VOLUME) if each in table):
            used = (table.tract == VENTRICLES) == (name == VOLUME)
            own = table[used & ~table.tract.isin([LESION, LESION_MIRROR]) & (table[name] > 0)]
            keys = own[[*SCAN, *TRACT, MEASURED_IN]]
            numbers = {"value": own[name], "se": own.get(f"{name}_se", np.nan)}
            parts.append(keys.assign(measure=name, label=labels_of(own), kind=kind, **numbers))
    if not parts:
        return pd.DataFrame()
    rows = pd.concat(parts, ignore_index=True)
    return rows[rows.kind == rows.groupby(FEATURE).kind.transform("first")]


def compared(rows: pd.DataFrame) -> pd.Series:
    """The ``value`` column of a table of measures, with each volume as its natural logarithm.

    Volumes are skewed, and the comparisons assume normal values.
    """
    return rows.value.mask(rows.measure == VOLUME, np.log(rows.value))
