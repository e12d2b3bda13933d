"""Plots of metrics that vary from volume to volume."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def motion_plot(
    numbers: np.ndarray, translations: np.ndarray, rotations: np.ndarray, displacement: np.ndarray
) -> Figure:
    """A plot of the head's motion against the volumes' ``numbers`` (N,).

    Translations (N, 3) and displacement (N,) are in mm, and rotations (N, 3) in degrees.
    """
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(numbers, translations, marker=".", label=["x", "y", "z"])
    top.plot(numbers, displacement, color="black", linestyle=":", label="mean displacement")
    top.set_ylabel("Translation (mm)")
    bottom.plot(numbers, rotations, marker=".")
    bottom.set(ylabel="Rotation (°)", xlabel="Volume")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def residual_plot(residuals: np.ndarray, is_b0: np.ndarray) -> Figure:
    """A bar plot of each volume's residual (N,) from the tensor fit, in percent of the b0.

    The bars of the b0 volumes, ``is_b0`` (N,), are grey.
    """
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.bar(np.arange(len(residuals)), residuals, color=np.where(is_b0, "#999999", "#1f77b4"))
    axes.set(ylabel="Misfit (% of b0)", xlabel="Volume (b0 in grey)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
