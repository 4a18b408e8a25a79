"""Plots as files of their own. They use no global state of Matplotlib's, and need no screen."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from oe_framework.data.fsc import ShellCorrelation
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import writing

_GREY, _BLUE = "#8c8c8c", "#1f66b0"


def save_fsc(path: Path, curve: ShellCorrelation, *, overwrite: bool) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, limit, values = figure.subplots(), curve.frequencies[-1], curve.values[1:]
    axes.plot(curve.frequencies[1:], values, color=_BLUE, label="FSC")
    axes.axhline(0.143, color=_GREY, linestyle=":", label="0.143")
    ticks = np.linspace(0, limit, 6)
    axes.set_xticks(ticks, ["∞", *(f"{1 / k:.3g}" for k in ticks[1:])])
    axes.set(xlabel="resolution (Å)", ylabel="correlation", xlim=(0, limit))
    axes.set_ylim(values.min(initial=0) - 0.05, 1.05)
    axes.set_title("Fourier shell correlation", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    save_figure(path, figure, overwrite=overwrite)


def save_figure(path: Path, figure: Figure, *, overwrite: bool) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    with writing(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=130)
