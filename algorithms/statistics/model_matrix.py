"""The columns of a linear model, from a formula and a table."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from .formulas import Factor, Formula, FormulaError

INTERCEPT = "Intercept"


def model_matrix(formula: Formula, table: pd.DataFrame) -> pd.DataFrame:
    """A formula's design matrix (N, K), for a table with no missing value.

    Columns are named like ``group[T.patient]:age``, against the level that sorts first. Raises
    `FormulaError` if it cannot be fitted.
    """
    # It takes a second to import, which only those who fit a model should pay.
    import formulaic

    # formulaic runs a formula as Python, so it sees only f0, f1 and so on, and no user's word.
    factors = list(dict.fromkeys(factor for term in formula.terms for factor in term))
    values, labels = zip(*(_evaluated(each, table[each.column]) for each in factors), strict=True)
    # Its first factor varies fastest, and in our tables the last one does.
    terms = [":".join(f"f{factors.index(each)}" for each in term[::-1]) for term in formula.terms]
    matrix = formulaic.Formula(["1", *terms], _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(len(table))),
        context={f"f{index}": each for index, each in enumerate(values)},
    )

    def named(part: re.Match) -> str:
        factor = int(part[1])
        level = part[3]
        suffix = f"[{part[2]}{labels[factor][int(level)]}]" if level else ""
        return f"{factors[factor]}{suffix}"

    parts = [":".join(name.split(":")[::-1]) for name in matrix]
    names = [re.sub(r"f(\d+)(?:\[((?:T\.)?)(\d+)\])?", named, name) for name in parts]
    matrix = pd.DataFrame(matrix.to_numpy(float), table.index, names)
    if len(matrix) <= matrix.shape[1]:
        raise FormulaError(f"it has {matrix.shape[1]} coefficients for only {len(matrix)} visits")
    if (index := first_dependent(matrix.to_numpy())) is not None:
        raise FormulaError(_confounding(matrix, index))
    return matrix


def first_dependent(matrix: np.ndarray) -> int | None:
    """The index of the first column of (N, K) that depends linearly on earlier ones, or None."""
    if len(matrix) < matrix.shape[1]:
        return len(matrix)
    diagonal = np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)).R.diagonal()
    return next(iter(np.flatnonzero(np.abs(diagonal) < 1e-8).tolist()), None)


def spline_knots(values: np.ndarray, degrees: int) -> list[float]:
    """The ``degrees`` + 1 knots of a natural spline, at evenly spaced quantiles of the values.

    ``degrees`` is its degrees of freedom. Knots that coincide are merged.
    """
    return np.unique(np.quantile(values, np.linspace(0, 1, degrees + 1))).tolist()


def natural_spline(values: np.ndarray, knots: Sequence[float]) -> np.ndarray:
    """The natural cubic spline basis (N, knots − 1) at values (N,).

    Each coefficient is the change from the first knot to another. The curve is cubic between the
    knots, and straight beyond them.
    """
    curves = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    within = values.clip(knots[0], knots[-1])
    return curves(within) + (values - within)[:, None] * curves(within, 1)


def _evaluated(factor: Factor, column: pd.Series) -> tuple[object, list[str]]:
    """A formula factor's values for a table's column, and the names of its levels or columns.

    The values are category codes (N,), a spline basis (N, K), or numbers (N,), which have no
    names. Raises `FormulaError` if the column does not suit the factor.
    """
    if column.nunique() < 2:
        raise FormulaError(f"{factor.column} is the same for every scan")
    numeric = pd.api.types.is_numeric_dtype(column)
    if factor.function == "C" or not (numeric or factor.function):
        codes, levels = column.factorize(sort=True)
        names = [_in_full(each) for each in levels] if numeric else list(levels)
        return pd.Series(codes, dtype="category"), names
    if not numeric:
        raise FormulaError(f"{factor} needs numbers, and {factor.column} holds text")
    values = column.to_numpy(float)
    if factor.function == "spline":
        knots = spline_knots(values, factor.argument)
        printed = ([f"{knot:.{digits}g}" for knot in knots] for digits in range(4, 18))
        first, *others = next(each for each in printed if len(set(each)) == len(knots))
        return natural_spline(values, knots), [f"{knot} vs {first}" for knot in others]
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
    return values, []


def _in_full(level: float) -> str:
    """A numeric level as text in full, such as ``2.5`` or ``20240101``, so that no two match."""
    return f"{level:g}" if float(f"{level:g}") == level else repr(float(level)).removesuffix(".0")


def _confounding(matrix: pd.DataFrame, index: int) -> str:
    scaled = matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)
    name = matrix.columns[index]
    shares = np.linalg.lstsq(scaled.iloc[:, :index], scaled[name])[0]
    if others := [
        other for other in matrix.columns[:index][np.abs(shares) > 1e-6] if other != INTERCEPT
    ]:
        return f"{name} cannot be told from {', '.join(others)}"
    return (
        f"no scan has {name}" if not matrix[name].any() else f"{name} is the same for every scan"
    )
