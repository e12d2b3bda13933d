"""Each person's section of the group report, as coordinates for its small drawings."""

from typing import Any

import numpy as np
import pandas as pd

#: The report has this many people, the most unusual first, and the tables have all.
MOST_PEOPLE = 100
#: Each measure's colour and name. The others are in the tables.
SHOWN = {
    "fa": ("#1c7ed6", "FA"),
    "md": ("#e8590c", "MD"),
    "adc": ("#9c36b5", "ADC"),
    "volume_mm3": ("#2b8a3e", "Volume"),
}
#: The drawings end at this z, have this many rows, and list this many changes.
_FURTHEST, _MOST_ROWS, _MOST_CHANGES = 6, 32, 8


def people_sections(deviations: pd.DataFrame, changes: pd.DataFrame) -> list[dict[str, Any]]:
    """The content of each person's section of the group report, the most unusual person first.

    ``deviations`` is the table of z-scores against controls, and ``changes`` that of changes
    between visits. Both have a ``label`` for each tract or region, and either may be empty. A
    section has the person's ``name``, and the data to draw their ``scores`` and their ``course``.
    """
    scored, changed = (
        dict(list(_shown(table).groupby("participant_id"))) if len(table) else {}
        for table in (deviations, changes)
    )

    def oddness(person: str) -> tuple[float, float]:
        z = scored[person].z.abs().fillna(0).max() if person in scored else 0
        return -z, changed[person].p.fillna(1).min() if person in changed else 1

    return [
        {
            "name": person,
            "scores": _scores(scored[person]) if person in scored else None,
            "course": _course(changed[person]) if person in changed else None,
        }
        for person in sorted(sorted({*scored, *changed}), key=oddness)[:MOST_PEOPLE]
    ]


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of FA, MD, ADC and volume in a table of people's z-scores or changes.

    The ADC is dropped for a person who has MD, which it would only repeat.
    """
    repeated = (table.measure == "adc") & (table.measure == "md").groupby(
        table.participant_id
    ).transform("any")
    return table[table.measure.isin(list(SHOWN)) & ~repeated]


def _scores(own: pd.DataFrame) -> dict[str, Any]:
    """The data for a dot plot of the z-scores of one person's most unusual scan.

    ``own`` is that person's part of the table of z-scores. Each of the result's ``rows`` is a
    tract's label with its dots as (x, colour, q): z / 6 clipped to ±1, the CSS colour of the
    measure, and the p-value after adjustment for the false discovery rate.
    """
    own = own.assign(size=own.z.abs().fillna(0))
    own = own[own.scan == own.scan[own["size"].idxmax()]].dropna(subset="z")
    kept = own.groupby("label", sort=False)["size"].max().nlargest(_MOST_ROWS).index
    rows = [
        (
            label,
            [
                (np.clip(d.z / _FURTHEST, -1, 1), SHOWN[d.measure][0], d.q)
                for d in dots.itertuples()
            ],
        )
        for label, dots in own[own.label.isin(kept)].groupby("label", sort=False)
    ]
    return {
        "scan": own.scan.iloc[0] if len(own) else "",
        "rows": rows,
        "furthest": _FURTHEST,
        "measures": [SHOWN[name] for name in own.measure.unique()],
        "findings": int((own.q < 0.05).sum()),
    }


def _course(own: pd.DataFrame) -> dict[str, Any]:
    """The data for a plot and a table of one person's percent changes since their first visit.

    ``own`` is that person's part of the table of changes. Each of the result's ``lines`` follows
    one tract or region: x runs from 0 to 1 over the visits, and y is the change as a fraction of
    ``span`` percent. ``beyond`` lists the clearest changes with p below 0.05.
    """
    own = own[own.first_visit == own.first_visit.iloc[0]]
    visits = [own.first_visit.iloc[0], *own.visit.unique()]
    percent = own.assign(
        **{n: 100 * own[n] / own["first"] for n in ("change", "ci_low", "ci_high")}
    )
    main = percent[percent.measure == percent.measure.iloc[0]]
    span = max(float(np.ceil(main.change.abs().max())), 1.0)
    lines = [
        (
            [
                (0, 0),
                *(
                    (visits.index(r.visit) / (len(visits) - 1), r.change / span)
                    for r in line.itertuples()
                ),
            ],
            bool((line.p < 0.05).any()),
        )
        for _, line in list(main.groupby("label", sort=False))[:_MOST_ROWS]
    ]
    beyond = percent[percent.p < 0.05].nsmallest(_MOST_CHANGES, "p")
    return {
        "visits": [visit.partition("_")[2] for visit in visits],
        "measure": SHOWN[main.measure.iloc[0]][1],
        "span": span,
        "lines": lines,
        "tested": int(own.p.count()),
        "count": int((own.p < 0.05).sum()),
        "beyond": [
            {
                "Visit": row.visit.partition("_")[2],
                "Where": row.label,
                "Measure": SHOWN[row.measure][1],
                "Change": f"{row.change:+.1f}%",
                "95% interval": f"{row.ci_low:+.1f}% to {row.ci_high:+.1f}%",
            }
            for row in beyond.itertuples()
        ],
    }
