"""What the group report shows of ``--model``."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from . import model_plots

#: Figures are drawn for this many terms, and for the rows of this many tracts. Chosen by hand.
_MOST_TERMS, _MOST_ROWS = 4, 40


@dataclass(frozen=True, eq=False)
class ModelResults:
    """The results of the linear model of ``--model``, for the group report.

    ``tests`` and ``along`` are the tables of its terms by tract and by node, with a ``label`` for
    each tract. ``values`` (visits, measures × labels) are the data that were fitted. ``visits``
    has each visit's ``person``, ``group`` and any ``time``, which is the variable ``time_name``.
    ``repeats`` says whether anyone has several visits.
    """

    formula: str
    terms: list[str]
    repeats: bool
    harmonised: bool
    permutations: int
    tests: pd.DataFrame
    along: pd.DataFrame
    values: pd.DataFrame
    visits: pd.DataFrame
    time_name: str | None

    @property
    def findings(self) -> pd.DataFrame:
        """The table of the model's tests of interest with q below 0.05, sorted by q and then p."""
        rows = self.tests[self.tests.term.isin(self.terms) & (self.tests.q < model_plots.RATE)]
        return rows.sort_values(["q", "p"]).drop(columns=["label", "source"])

    def figures(self) -> Iterator[tuple[str, str, Figure]]:
        """Yield the linear model's figures for the report, each as (section, title, figure).

        The sections are ``effects`` by tract, ``stretches`` along the tracts and people's
        ``courses`` over time. At most four terms are drawn, interactions first.
        """
        terms = sorted(self.terms, key=lambda term: -term.count(":"))[:_MOST_TERMS]
        measures = [name for name in ("fa", "md", "adc") if name in set(self.tests.measure)][:2]
        tests = self.tests.dropna(subset="estimate")
        for measure in measures:
            own = tests[tests.measure == measure]
            for term in terms:
                rows = own[own.term == term]
                if len(rows := rows[rows.p.rank(method="first") <= _MOST_ROWS]):
                    yield (
                        "effects",
                        f"{term} on {measure}",
                        model_plots.effects_plot(measure, term, rows),
                    )
                rows = (
                    self.along.query("measure == @measure and term == @term")
                    if len(self.along)
                    else []
                )
                if len(rows):
                    yield (
                        "stretches",
                        f"{term} on {measure} along the tracts",
                        model_plots.stretches_plot(measure, term, rows),
                    )
            if self.time_name and len(own := own[own.term.isin(terms[:1])]):
                values, best = self.values[measure], own.label[own.p.idxmin()]
                overall = (values - values.mean()).mean(axis=1) + values.mean().mean()
                for title, value in (
                    ("Mean of all tracts and regions", overall),
                    (f"{best}, with the smallest p", values[best]),
                ):
                    visits = self.visits.assign(value=value).dropna()
                    yield (
                        "courses",
                        f"{measure}: {title}",
                        model_plots.course_plot(title, measure, self.time_name, visits),
                    )
