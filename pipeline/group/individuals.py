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
    """A row for each scan and `FEATURE`, on the finest grid, with its ``value`` and any ``se``.

    It also has the person, the `TRACT` columns, the ``kind`` and ``measured_in``. A bundle's
    region adds only the measures that its tract lacks.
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
    """The rows' values on the scale where they are taken to be normal: a volume as its log."""
    return rows.value.mask(rows.measure == VOLUME, np.log(rows.value))
