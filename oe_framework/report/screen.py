"""The report of a comparison: one page, like that of a run."""

import io
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from oe_framework.data.sorting import Share
from oe_framework.data.volume import Volume
from oe_framework.report import stills
from oe_framework.report.answer import Answer
from oe_framework.report.markup import data_address, page
from oe_framework.report.viewer import Viewer


def screen_html(
    sentences: Sequence[str],
    table: Sequence[Sequence[str]],
    shares: Mapping[int, Mapping[int, Share]],
    homolog: Volume,
    difference: Volume,
    answer: Answer,
    radius_angstrom: float,
) -> str:
    """`shares` are by site, then by sample. The maps have every site at full strength."""
    return page(
        "comparison.html",
        sentences=sentences,
        plot=data_address(_plot(shares), "png") if shares else None,
        head=table[0],
        rows=table[1:],
        sites=answer.sites,
        viewer=Viewer.of(homolog, difference, answer, radius_angstrom),
        surfaces=stills.surfaces(homolog, difference, answer.sites, radius_angstrom),
    )


def _plot(shares: Mapping[int, Mapping[int, Share]]) -> bytes:
    """It is narrow, so that a phone can still read it."""
    figure, stream = Figure(figsize=(4.6, 3.2), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    for index, (site, by_sample) in enumerate(shares.items()):
        aside = 0.08 * (index - (len(shares) - 1) / 2)  # So that equal bars do not hide each other.
        values = by_sample.values()
        margins = [
            [100 * (s.value - s.low) for s in values],
            [100 * (s.high - s.value) for s in values],
        ]
        places, heights = [number + aside for number in by_sample], [100 * s.value for s in values]
        axes.errorbar(
            places, heights, margins, fmt="o", capsize=3, label=f"Site {site}", clip_on=False
        )
    axes.set(xlabel="sample", ylabel="occupancy (%)", ylim=(0, 100))
    axes.margins(x=0.12)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=10, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(stream, format="png", dpi=120)
    return stream.getvalue()
