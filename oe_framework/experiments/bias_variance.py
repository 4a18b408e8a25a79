"""Figure 2: the bias and RMSE of the estimators on 10 × 10 matrices."""

import numpy as np
from matplotlib.figure import Figure

from oe_framework.estimators.formulas import bias_factors
from oe_framework.experiments.figures import Exhibit
from oe_framework.maths.arrays import Array

SIZE = 10
PERTURBATIONS = 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2
_TABULATED = 0.005


def gains(eigenvalues: Array) -> dict[str, Array]:
    """Each estimator is B + U diag(gain) Uᵀ (A_LS − B), so one SVD of each run serves them all."""
    missed, printed = (
        bias_factors(values, SIZE, real=True) for values in (eigenvalues, eigenvalues**2)
    )
    return {
        "least squares": np.ones(SIZE),
        "twicing": np.full(SIZE, 2.0),
        **{f"t = {t}": (1 - missed ** (t + 1)) / (1 - missed) for t in (1, 5, 10)},
        "anisotropic twicing": 1 / (1 - missed),
        "the theorem as printed": 1 / (1 - printed),
    }


def measure(runs: int) -> dict[str, Array]:
    """Return each estimator's (perturbations, 2) bias and RMSE, in units of ‖E‖."""
    rng = np.random.default_rng(0)
    # Working in the eigenvectors of C loses nothing, since the estimators are equivariant.
    values = np.linalg.svd(rng.standard_normal((SIZE, SIZE)), compute_uv=False)
    direction = rng.standard_normal((SIZE, SIZE))
    q, r = np.linalg.qr(rng.standard_normal((runs, SIZE, SIZE)))
    truths = values[:, None] * q * np.sign(np.einsum("nii->ni", r))[:, None]
    results: dict[str, list[Array]] = {}
    for share in PERTURBATIONS:
        size = share * np.linalg.norm(values)
        homologs = truths - size * direction / np.linalg.norm(direction)
        left, _, right = np.linalg.svd(values[:, None] * homologs)
        step = values[:, None] * (left @ right) - homologs
        for name, gain in gains(values**2).items():
            errors = homologs + gain[:, None] * step - truths
            figures = np.linalg.norm(errors.mean(axis=0)), np.sqrt(np.sum(errors**2) / runs)
            results.setdefault(name, []).append(np.array(figures) / size)
    return {name: np.array(rows) for name, rows in results.items()}


def run(runs: int = 10_000) -> Exhibit:
    results, row = measure(runs), PERTURBATIONS.index(_TABULATED)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for column, (axes, label) in enumerate(
        zip(figure.subplots(1, 2), ("bias", "RMSE"), strict=True)
    ):
        for name, curve in results.items():
            axes.semilogx(
                PERTURBATIONS, curve[:, column], "x--" if "printed" in name else "o-", label=name
            )
        axes.set(xlabel="‖E‖ / ‖A‖", ylabel=f"{label} / ‖E‖", ylim=(0, None))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    (bias, rmse), printed = (
        results["anisotropic twicing"][row],
        results["the theorem as printed"][row, 0],
    )
    paper = {
        "least squares": "biased",
        "twicing": "biased",
        "anisotropic twicing": "unbiased, higher MSE",
    }
    return Exhibit(
        title=f"bias-variance: {SIZE} × {SIZE} matrices, {runs:,} runs, at ‖E‖/‖A‖ = {_TABULATED}",
        table=[
            ["estimator", "bias / ‖E‖", "RMSE / ‖E‖", "the paper"],
            *(
                [name, f"{r[row, 0]:.3f}", f"{r[row, 1]:.3f}", paper.get(name, "")]
                for name, r in results.items()
            ),
        ],
        remarks=[
            f"Anisotropic twicing has a bias of {bias:.3f}, where the finite number of runs alone "
            f"gives {rmse / runs**0.5:.3f}.",
            f"Theorem 4.1 as printed has a bias of {printed:.3f}. It squares the eigenvalues of "
            "C, which its own proof does not.",
        ],
        figure=figure,
    )
