"""Any parts on the same seeded, simulated problems, each with a known truth."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oe_framework.analysis.accuracy import map_error
from oe_framework.data.volume import Volume
from oe_framework.experiments.figures import Exhibit
from oe_framework.maths.arrays import distances, soft_edge
from oe_framework.maths.symmetry import Symmetry
from oe_framework.reconstructor import Reconstructor
from oe_framework.runtime.parallel import progress_bar
from oe_framework.simulation import Microscope, phantom

_BOX, _PIXEL_ANGSTROM, _PARTICLES = 32, 5.0, 3000
_BAND_ANGSTROM, _COMPARED_ANGSTROM = 14.0, 16.0  # A map fades before its band's end.
_USUAL = Microscope(snr=0.2)


@attrs.frozen
class Problem:
    """A phantom whose homolog lacks a domain, or a ball of `hole_angstrom` in every copy."""

    name: str
    symmetry: str = "C4"
    microscope: Microscope = _USUAL
    hole_angstrom: float | None = None

    def molecules(self, seed: int) -> tuple[Volume, Volume]:
        truth, homolog = phantom(
            self.symmetry, box=_BOX, voxel_size_angstrom=_PIXEL_ANGSTROM, seed=seed
        )
        if self.hole_angstrom is None:
            return truth, homolog
        axes, hole = truth.axes_angstrom(), np.zeros_like(truth.data)
        peak = np.unravel_index((truth.data - homolog.data).argmax(), truth.data.shape)
        place = np.array([axis[index] for axis, index in zip(axes, peak, strict=True)])
        for centre in Symmetry(self.symmetry).rotations @ place[::-1]:
            gaps = distances(*(axis - at for axis, at in zip(axes, centre[::-1], strict=True)))
            hole = np.maximum(hole, soft_edge(gaps - self.hole_angstrom, -4, 4))
        return truth, attrs.evolve(truth, data=truth.data * (1 - hole))


_KINDS = (
    *(Problem(group, group) for group in ("C1", "C2", "C4", "D3", "O", "I")),
    Problem("uneven views", "C3", attrs.evolve(_USUAL, preferred_views=0.7)),
    Problem("crowded", "D2", attrs.evolve(_USUAL, crowding=0.35)),
)
_NOISE = [Problem(f"SNR {snr:g}", "C4", Microscope(snr=snr)) for snr in (0.02, 0.05, 0.15, 0.5)]
_SIZES = [Problem(f"hole of {r} Å", hole_angstrom=r) for r in (3, 6, 10, 20)]


@attrs.frozen(kw_only=True)
class Row:
    """One line of errors.csv.

    Attributes:
        whole, subunit: as `map_error` gives them.
        seconds: the estimator's own time, without the pass or the conditions.
        score: its held-out score, which needs no truth.
        difference: ‖truth − homolog‖ / ‖truth‖.
    """

    problem: str
    estimator: str
    whole: float
    subunit: float
    seconds: float
    score: float
    snr: float
    difference: float
    seed: int


def measure(reconstructors: Sequence[Reconstructor], seeds: Sequence[int]) -> list[Row]:
    """Run each reconstructor's estimators on every problem, from the moments alone."""
    cases = list(itertools.product((*_KINDS, *_NOISE, *_SIZES), seeds))
    rows: list[Row] = []
    with progress_bar("Benchmark", len(cases), "problem") as bar:
        for problem, seed in cases:
            rows += _rows(problem, seed, reconstructors)
            bar.update()
    return rows


def format_rows(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(attrs.fields_dict(Row))
    for row in rows:
        writer.writerow(f"{v:.4g}" if isinstance(v, float) else v for v in attrs.astuple(row))
    return text.getvalue()


def exhibit(rows: Sequence[Row]) -> Exhibit:
    """Sum the rows up in a table and a figure."""
    by_name = {
        name: [r for r in rows if r.estimator == name] for name in (r.estimator for r in rows)
    }
    first = next(iter(by_name.values()))
    table = [["estimator", "whole-map error", "subunit error", "over the first's", "seconds"]]
    for name, own in by_name.items():
        ratios = [ours.whole / theirs.whole for ours, theirs in zip(own, first, strict=True)]
        errors = [[r.whole for r in own], [r.subunit for r in own]]
        seconds = f"{np.median([r.seconds for r in own]):.2g}"
        table.append(
            [name, *map(_interval, errors), "" if own is first else _interval(ratios), seconds]
        )

    figure = Figure(figsize=(14, 4.4), layout="constrained")
    kinds, noise, size = figure.subplots(1, 3, sharey=True, width_ratios=[1.4, 1, 1])
    for name, own in by_name.items():
        kinds.plot([p.name for p in _KINDS], _means(own, _KINDS, "whole"), "o", label=name)
        noise.loglog(_means(own, _NOISE, "snr"), _means(own, _NOISE, "whole"), "o-")
        size.semilogx(100 * _means(own, _SIZES, "difference"), _means(own, _SIZES, "whole"), "o-")
    kinds.set(ylabel="whole-map error (the homolog's is 1)")
    kinds.tick_params("x", labelrotation=30)
    _label(kinds, "Symmetry and conditions", "")
    _label(noise, "Noise", "SNR of a pixel")
    _label(size, "Size of the difference", "‖truth − homolog‖ / ‖truth‖ (%)")
    noise.set_xticks([each.microscope.snr for each in _NOISE])
    size.set_xticks([10, 20, 50])
    for axis in (noise.xaxis, size.xaxis, size.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    figure.legend(loc="outside right center", frameon=False)
    return Exhibit(
        title=f"benchmark: {len(first)} simulated problems of {_PARTICLES:,} particles, no poses",
        table=table,
        remarks=[
            "Errors are shares of the homolog's own, so under 1 is a gain. Each is a geometric "
            "mean over the problems, with its 95% interval. The ratio to the first estimator is "
            "taken problem by problem, so it is the one to tell two estimators apart by."
        ],
        figure=figure,
    )


def _rows(problem: Problem, seed: int, reconstructors: Sequence[Reconstructor]) -> Iterator[Row]:
    truth, homolog = problem.molecules(seed)
    particles = problem.microscope.simulate(truth, _PARTICLES, seed=seed).particles()
    for given in reconstructors:
        reconstructor = attrs.evolve(
            given, symmetry=problem.symmetry, resolution_angstrom=_BAND_ANGSTROM, poses=False
        )
        result = reconstructor.run(particles, homolog)
        for name, found in result.maps.items():
            error = map_error(
                found, truth=truth, homolog=homolog, resolution_angstrom=_COMPARED_ANGSTROM
            )
            yield Row(
                problem=problem.name,
                estimator=" ".join([name, *_other_parts(given, reconstructors)]),
                whole=error.whole,
                subunit=error.subunit,
                seconds=result.record["estimators"][name]["seconds"],
                score=result.scores[name],
                snr=problem.microscope.snr,
                difference=float(
                    np.linalg.norm(truth.data - homolog.data) / np.linalg.norm(truth.data)
                ),
                seed=seed,
            )


def _other_parts(ours: Reconstructor, everyone: Sequence[Reconstructor]) -> list[str]:
    """Name the parts in which the reconstructors differ."""
    settings = [each.configuration() for each in everyone]
    own = ours.configuration().items()
    return [f"+{name}" for kind, name in own if any(each[kind] != name for each in settings)]


def _interval(values: Sequence[float]) -> str:
    logs = np.log(values)
    margin = scipy.stats.t.ppf(0.975, len(logs) - 1) * logs.std(ddof=1) / len(logs) ** 0.5
    middle, low, high = np.exp(logs.mean() + np.array([0, -margin, margin]))
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def _means(rows: Sequence[Row], problems: Sequence[Problem], column: str) -> np.ndarray:
    """Return the geometric mean over the seeds, for each problem."""
    values = [[getattr(r, column) for r in rows if r.problem == each.name] for each in problems]
    return np.exp(np.log(values).mean(axis=1))


def _label(axes: Axes, title: str, across: str) -> None:
    axes.axhline(1, color="grey", linestyle=":")
    axes.set(title=title, xlabel=across)
    axes.spines[["top", "right"]].set_visible(False)
