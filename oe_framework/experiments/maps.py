"""What the experiments on maps share: running every estimator, and drawing the maps."""

from collections.abc import Mapping

import attrs
import numpy as np
from matplotlib.figure import Figure, SubFigure

from oe_framework.analysis.accuracy import comparable, map_error
from oe_framework.data.homolog import Homolog
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume
from oe_framework.experiments.figures import Exhibit
from oe_framework.maths.symmetry import Symmetry
from oe_framework.reconstructor import Reconstructor
from oe_framework.report import render
from oe_framework.report.levels import contour_level

ESTIMATORS = "least-squares", "twicing", "anisotropic-twicing", "local-fit"


@attrs.frozen(eq=False)
class Pair:
    """A molecule and its homolog, on the particles' grid and in one frame."""

    truth: Volume
    homolog: Volume
    symmetry: str
    resolution_angstrom: float

    @classmethod
    def of(
        cls, molecule: Volume, homolog: Volume, symmetry: str, box: int, pixel_angstrom: float
    ) -> "Pair":
        """Put two files that overlay each other onto the symmetry's axes."""
        known = Homolog.measure(molecule, Symmetry(symmetry))
        centre = molecule.middle() + known.centre_angstrom
        truth, other = (
            volume.resampled(box, pixel_angstrom, centre - volume.middle()).rotated(known.rotation)
            for volume in (known.volume, Homolog.measure(homolog, Symmetry(symmetry)).volume)
        )
        return cls(truth, other, symmetry, max(12.0, 3 * pixel_angstrom))

    def reconstruct(self, particles: Particles) -> dict[str, Volume]:
        reconstructor = Reconstructor(
            symmetry=self.symmetry,
            estimator=ESTIMATORS,
            resolution_angstrom=self.resolution_angstrom / 1.2,
            recentre=False,
            poses=False,
            progress=True,
        )
        return reconstructor.run(particles, self.homolog).maps

    def comparable(self, volume: Volume) -> Volume:
        return comparable(
            volume, self.truth, self.resolution_angstrom, move=volume is not self.homolog
        )

    def draw(self, figure: Figure | SubFigure, maps: Mapping[str, Volume], view: str) -> None:
        """Draw a row of surfaces at one level, over a row of slices through the subunit."""
        shown = {
            name: self.comparable(v)
            for name, v in {"truth": self.truth, "homolog": self.homolog, **maps}.items()
        }
        truth, missing = shown["truth"], np.abs(shown["truth"].data - shown["homolog"].data)
        radius, axis = 0.4 * len(truth.data) * truth.voxel_size_angstrom, render.VIEWS[view][0]
        depth = truth.axes_angstrom()[axis][np.unravel_index(missing.argmax(), missing.shape)[axis]]
        for (above, below), (name, volume) in zip(
            figure.subplots(2, len(shown)).T, shown.items(), strict=True
        ):
            colour = render.BLUE if name in maps else render.GREY
            surface = render.surface(render.field(volume, view, radius), 1.4 * contour_level(truth))
            above.imshow(render.painted((surface, colour)))
            below.imshow(render.section(volume, view, float(depth), radius, truth.data.max()))
            above.set_title(name)
            above.set_axis_off()
            below.set_axis_off()

    def outcome(
        self, title: str, particles: Particles, paper: tuple[float, ...], view: str, remark: str
    ) -> Exhibit:
        """Run every estimator, and set the subunit's errors beside the paper's three."""
        maps = self.reconstruct(particles)
        scores = {
            name: map_error(
                v,
                truth=self.truth,
                homolog=self.homolog,
                resolution_angstrom=self.resolution_angstrom,
            )
            for name, v in maps.items()
        }
        theirs = dict(zip(ESTIMATORS, paper, strict=False))
        figure = Figure(figsize=(13, 4.7), layout="constrained")
        self.draw(figure, maps, view)
        ours, their = (
            ", ".join(sorted(theirs, key=key))
            for key in (lambda n: scores[n].subunit, theirs.__getitem__)
        )
        return Exhibit(
            title=title,
            table=[
                ["estimator", "subunit error", "the paper", "whole-map error"],
                *(
                    [
                        name,
                        f"{s.subunit:.0%}",
                        f"{theirs[name]:.0%}" if name in theirs else "",
                        f"{s.whole:.0%}",
                    ]
                    for name, s in scores.items()
                ),
            ],
            remarks=[
                f"From best to worst, we find {ours}; "
                + ("so does the paper." if ours == their else f"the paper finds {their}."),
                "Our errors are shares of the homolog's own, and the subunit is where the two "
                "differ most. The paper does not say how it drew that region, so the figures are "
                "only roughly comparable.",
                remark,
            ],
            figure=figure,
        )
