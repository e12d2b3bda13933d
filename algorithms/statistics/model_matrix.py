"""The columns of a linear model, from a formula and a table."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from .formulas import Factor, Formula, FormulaError

INTERCEPT = "Intercept"


def model_matrix(formula: Formula, table: pd.DataFrame) -> pd.DataFrame:
    """(N, K) for a table with no missing value. Raises `FormulaError` if it cannot be fitted.

    Columns are named like ``group[T.patient]:age``, against the level that sorts first.
    """
    columns, present = (
        {INTERCEPT: np.ones(len(table))},
        {frozenset(), *map(frozenset, formula.terms)},
    )
    for term in formula.terms:
        # A category needs all its levels where the rest of its term is not in the model.
        parts = [
            _coded(factor, table[factor.column], frozenset(term) - {factor} in present)
            for factor in term
        ]
        for choice in product(*(part.items() for part in parts)):
            names, values = zip(*choice, strict=True)
            columns[":".join(names)] = np.prod(values, axis=0)
    matrix = pd.DataFrame(columns, index=table.index)
    if len(matrix) <= matrix.shape[1]:
        raise FormulaError(f"it has {matrix.shape[1]} coefficients for only {len(matrix)} visits")
    if (index := first_dependent(matrix.to_numpy())) is not None:
        raise FormulaError(_confounding(matrix, index))
    return matrix


def first_dependent(matrix: np.ndarray) -> int | None:
    """The first column of (N, K) that those before it make up, or None."""
    if len(matrix) < matrix.shape[1]:
        return len(matrix)
    diagonal = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)).R.diagonal()
    return next(iter(np.flatnonzero(np.abs(diagonal) < 1e-8).tolist()), None)


def spline_knots(values: np.ndarray, degrees: int) -> list[float]:
    """Knots at the quantiles of the values, for this many degrees of freedom, or fewer."""
    return np.unique(np.quantile(values, np.linspace(0, 1, degrees + 1))).tolist()


def natural_spline(values: np.ndarray, knots: Sequence[float]) -> np.ndarray:
    """(N, knots − 1): each coefficient is the change from the first knot to another.

    The curve is cubic between the knots, and straight beyond them.
    """
    curves = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    within = values.clip(knots[0], knots[-1])
    return curves(within) + (values - within)[:, None] * curves(within, 1)


def _coded(factor: Factor, column: pd.Series, contrast: bool) -> dict[str, np.ndarray]:
    if column.nunique() < 2:
        raise FormulaError(f"{factor.column} is the same for every scan")
    numeric = pd.api.types.is_numeric_dtype(column)
    if factor.function == "C" or not (numeric or factor.function):
        return {
            f"{factor}[{'T.' * contrast}{f'{level:g}' if numeric else level}]": (
                column == level
            ).to_numpy(float)
            for level in sorted(set(column))[contrast:]
        }
    if not numeric:
        raise FormulaError(f"{factor} needs numbers, and {factor.column} holds text")
    values = column.to_numpy(float)
    if factor.function == "spline":
        knots = spline_knots(values, factor.argument)
        names = (f"{factor}[{knot:.4g} vs {knots[0]:.4g}]" for knot in knots[1:])
        return dict(zip(names, natural_spline(values, knots).T, strict=True))
    with np.errstate(all="ignore"):
        values = {
            "": values,
            "log": np.log(values),
            "sqrt": np.sqrt(values),
            "center": values - values.mean(),
            "scale": (values - values.mean()) / values.std(ddof=1),
            "I": values**factor.argument,
        }[factor.function]
    if not np.isfinite(values).all():
        raise FormulaError(f"{factor} is not defined where {factor.column} is {column.min():g}")
    return {str(factor): values}


def _confounding(matrix: pd.DataFrame, index: int) -> str:
    scaled, name = matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), matrix.columns[index]
    shares = np.linalg.lstsq(scaled.iloc[:, :index], scaled[name])[0]
    if others := [
        other for other in matrix.columns[:index][np.abs(shares) > 1e-6] if other != INTERCEPT
    ]:
        return f"{name} cannot be told from {', '.join(others)}"
    return (
        f"no scan has {name}" if not matrix[name].any() else f"{name} is the same for every scan"
    )
