"""Figures 5 to 7: uneven views, with all the images and with the paper's resampling."""

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oe_framework.analysis.accuracy import map_error, subunit_region
from oe_framework.data.fsc import fsc
from oe_framework.data.particles import Particles
from oe_framework.data.resampling import with_even_views
from oe_framework.data.volume import Volume
from oe_framework.experiments.figures import Exhibit
from oe_framework.experiments.maps import Pair
from oe_framework.maths.angles import euler_matrices
from oe_framework.maths.symmetry import Symmetry
from oe_framework.simulation import Microscope, phantom

_PAPER_COUNT, _PAPER_BINS = 73_000, 10_000


def run(
    molecule: Volume | None = None, homolog: Volume | None = None, count: int = _PAPER_COUNT
) -> Exhibit:
    if molecule is None or homolog is None:
        pair = Pair(*phantom("C4", box=40, voxel_size_angstrom=4.5, seed=1), "C4", 14.4)
    else:
        pair = Pair.of(molecule, homolog, "C4", 64, 3.9)
    everything = (
        Microscope(snr=0.2, preferred_views=0.6)
        .simulate(pair.truth, count)
        .particles(with_angles=True)
    )
    bins = max(1, _PAPER_BINS * count // _PAPER_COUNT)
    sets = {
        "all images": everything,
        "resampled": with_even_views(everything, Symmetry("C4"), bins),
    }
    figure = Figure(figsize=(13, 15), layout="constrained")
    panels = iter(figure.subfigures(4, 1, squeeze=False, height_ratios=[3, 4.3, 3, 4.3])[:, 0])
    table = [["images", "estimator", "subunit error", "whole-map error", "the paper"]]
    for label, particles in sets.items():
        maps = pair.reconstruct(particles)
        views, whole, masked = next(panels).subplots(1, 3)
        _draw_views(views, particles, f"{label}: {len(particles):,}")
        _draw_curves(whole, masked, pair, maps)
        pair.draw(next(panels), maps, "x")
        for name, volume in maps.items():
            score = map_error(
                volume,
                truth=pair.truth,
                homolog=pair.homolog,
                resolution_angstrom=pair.resolution_angstrom,
            )
            paper = "" if name == "local-fit" else "recovered"
            table.append(
                [
                    f"{label} ({len(particles):,})",
                    name,
                    f"{score.subunit:.0%}",
                    f"{score.whole:.0%}",
                    paper,
                ]
            )
    return Exhibit(
        title=f"views: 60% of the particles in top or side views; {bins:,} bins with at most 3 in "
        "each",
        table=table,
        remarks=[
            "Errors are shares of the homolog's own, so below 100% the subunit is partly "
            "recovered. The paper shows pictures and curves, and gives no figure.",
            "The paper ran this on EMPIAR-10059 with refined angles. These particles are "
            "simulated, and their angles exact. Its estimators assume even views, and local-fit "
            "fits the view density instead.",
        ],
        figure=figure,
    )


def _draw_views(axes: Axes, particles: Particles, title: str) -> None:
    assert particles.angles_degrees is not None
    x, y, z = euler_matrices(particles.angles_degrees)[:, 2].T
    # Cells of equal azimuth and height have equal areas.
    counts = np.histogram2d(z, np.degrees(np.arctan2(y, x)), (20, 24), ((-1, 1), (-180, 180)))[0]
    picture = axes.imshow(
        counts / counts.mean(),
        extent=(-180, 180, -1, 1),
        aspect="auto",
        origin="lower",
        vmin=0,
        vmax=4,
    )
    axes.set(title=title, xlabel="rot (°)", ylabel="cos(tilt)")
    axes.figure.colorbar(picture, ax=axes, label="density (1 is even)")


def _draw_curves(whole: Axes, masked: Axes, pair: Pair, maps: dict[str, Volume]) -> None:
    truth, homolog = pair.comparable(pair.truth), pair.comparable(pair.homolog)
    region = attrs.evolve(truth, data=subunit_region(truth.data - homolog.data).astype(float))
    shown = {"homolog": homolog} | {name: pair.comparable(volume) for name, volume in maps.items()}
    for axes, mask, title in (
        (whole, None, "whole map"),
        (masked, region.blurred(truth.voxel_size_angstrom), "subunit"),
    ):
        for name, volume in shown.items():
            curve = fsc(volume, truth, mask)
            within = (curve.frequencies > 0) & (curve.frequencies < 0.95 / pair.resolution_angstrom)
            axes.plot(
                curve.frequencies[within],
                curve.values[within],
                "k--" if name == "homolog" else "-",
                label=name,
            )
        axes.set(title=f"Fourier cross-resolution: {title}", xlabel="frequency (1/Å)")
    masked.legend(frameon=False, fontsize="small")
