"""Figure 1: a cat's tail from Fourier magnitudes, and the phases of a cat without one."""

import numpy as np
from matplotlib.figure import Figure
from scipy import fft

from oe_framework.estimators import CoefficientEstimator, LeastSquares, Twicing
from oe_framework.experiments.figures import Exhibit
from oe_framework.maths.arrays import Array


def draw_cat(size: int) -> tuple[Array, Array]:
    """Return masks of a sitting cat without its tail, and of the tail."""
    y, x = np.mgrid[1.3 : -1.3 : size * 1j, -1.3 : 1.3 : size * 1j]

    def ellipse(cx: float, cy: float, rx: float, ry: float) -> Array:
        return ((x - cx) / rx) ** 2 + ((y - cy) / ry) ** 2 < 1

    cat = ellipse(-0.1, -0.35, 0.42, 0.5) | ellipse(-0.2, 0.33, 0.3, 0.26)
    for side in (-1, 1):
        cat |= (y > 0.45) & (y < 0.8 - 2.2 * np.abs(x + 0.2 - 0.18 * side))
        cat |= ellipse(-0.15 + 0.22 * side, -0.83, 0.17, 0.08)
        cat &= ~ellipse(-0.2 + 0.12 * side, 0.37, 0.05, 0.04)
    cat &= ~ellipse(-0.2, 0.24, 0.035, 0.03)
    t = np.linspace(0, 1, 60)
    curve = zip(0.25 + 0.5 * t + 0.13 * np.sin(2 * np.pi * t), -0.65 + 0.95 * t**1.5, strict=True)
    return cat, np.any([ellipse(cx, cy, 0.06, 0.06) for cx, cy in curve], axis=0) & ~cat


def retrieve(estimator: CoefficientEstimator, image: Array, similar: Array) -> Array:
    """Treat each Fourier coefficient as a complex 1 × 1 matrix, of which only |A| is known."""
    magnitudes, known = np.abs(fft.rfft2(image)), fft.rfft2(similar)
    pairs = zip(magnitudes.reshape(-1, 1, 1), known.reshape(-1, 1, 1), strict=True)
    return fft.irfft2(
        np.reshape([estimator.estimate(*pair) for pair in pairs], known.shape), image.shape
    )


def run(size: int = 128) -> Exhibit:
    body, tail = draw_cat(size)
    cat, tailless = (body | tail).astype(float), body.astype(float)
    found = {
        "least squares": retrieve(LeastSquares(), cat, tailless),
        "twicing": retrieve(Twicing(), cat, tailless),
    }
    errors = {
        name: float(np.sqrt(np.mean((image - cat)[tail] ** 2))) for name, image in found.items()
    }
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    pictures = {"magnitudes from": cat, "phases from": tailless, **found}
    for axes, (title, image) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        axes.imshow(image, cmap="gray_r", vmin=0, vmax=1.1)
        axes.set(title=title, xticks=[], yticks=[])
    better = min(errors, key=lambda name: errors[name])
    return Exhibit(
        title="cat: 2D phase retrieval of a cat's tail",
        table=[
            ["estimator", "tail restored", "error in the tail", "the paper"],
            *(
                [name, f"{found[name][tail].mean():.0%}", f"{errors[name]:.0%}", paper]
                for name, paper in zip(found, ("about half", "better"), strict=True)
            ),
        ],
        remarks=[
            f"Here {better} restores the tail better. The paper finds that twicing does, on "
            "another cat, and gives no figure."
        ],
        figure=figure,
    )
