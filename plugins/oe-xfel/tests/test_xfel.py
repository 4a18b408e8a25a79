import ast
from pathlib import Path

import attrs
import h5py
import numpy as np
import oe_xfel
import pytest
from oe_xfel import Xfel, correlate, read_cxi, reconstruct
from oe_xfel.cli import main
from oe_xfel.reconstruction import intensity_spectrum
from oe_xfel.simulator import Beamline

import oe_framework
from oe_framework import Band, InputError, Prolate, Volume, read_homolog, write_map
from oe_framework.testing import Example, check

RESOLUTION = 15.0
_rng = np.random.default_rng(3)
CORE = np.concatenate(
    [c + _rng.normal(0, 5, (12, 3)) for c in ((-12, 0, 0), (8, 10, 2), (4, -10, -8))]
)
CORE -= CORE.mean(axis=0)
WHOLE = np.concatenate([CORE, _rng.normal(0, 2.5, (4, 3)) + np.array([2, -4, 19])])


def density(atoms, box=40, voxel=2.5):
    axis = (np.arange(box) - box // 2) * voxel
    x, y, z = np.exp(-((axis - atoms.T[..., None]) ** 2) / (2 * 2.0**2))
    return Volume(np.einsum("az,ay,ax->zyx", z, y, x), voxel)


def error(found, truth):
    """The distance between two arrays once their scales are matched."""
    return np.linalg.norm(
        found * np.vdot(found, truth) / np.vdot(found, found) - truth
    ) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("xfel") / "run.cxi"
    Beamline().simulate(path, WHOLE, 4000)
    return read_cxi(path)


def example_of(patterns):
    band = Band(RESOLUTION, 80.0)
    expansion = Prolate().expansion(band, 66.0)
    homolog, truth = (intensity_spectrum(density(atoms, 64), expansion) for atoms in (CORE, WHOLE))
    return Example(
        covariance=correlate(patterns, band), homolog=homolog, truth=truth, expansion=expansion
    )


def test_the_model_conforms(run):
    example = example_of(run)
    check(Xfel(), lambda: example)


@pytest.mark.parametrize("estimator", ["least-squares", "regularised", "local-fit"])
def test_the_result_is_closer_to_the_truth_than_the_homolog(run, estimator):
    result = reconstruct(run, density(CORE), resolution_angstrom=RESOLUTION, estimator=estimator)
    box, voxel = len(result.intensity), result.density.voxel_size_angstrom
    # The truth, summed over the atoms directly.
    k = (np.arange(box) - box // 2) / (box * voxel)
    x, y, z = np.exp(-2j * np.pi * WHOLE.T[..., None] * k)
    q = np.sqrt(k[:, None, None] ** 2 + k[:, None] ** 2 + k**2)
    transform = np.einsum("az,ay,ax->zyx", z, y, x) * np.exp(-2 * (np.pi * 2.0 * q) ** 2)
    weight = q**2 * (q < 0.9 / RESOLUTION)
    ours, theirs = (
        error(i * weight, np.abs(transform) ** 2 * weight)
        for i in (result.intensity, result.homolog_intensity)
    )
    assert ours < 0.9 * theirs
    window = np.cos(np.pi / 2 * np.clip(q * RESOLUTION, 0, 1)) ** 2
    truth = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(transform * window)).real)
    assert error(result.density.data, truth) < 0.9 * error(result.homolog.data, truth)


def test_photon_noise_is_taken_out(tmp_path):
    """One atom scatters evenly, so its correlation is flat, even at three photons a pixel."""
    Beamline(photons=10_000, pulse_spread=0).simulate(tmp_path / "flat.cxi", np.zeros((1, 3)), 400)
    found = correlate(read_cxi(tmp_path / "flat.cxi"), Band(RESOLUTION, 60.0))
    ring = np.flatnonzero(found.measured)[-6]
    curve = found.halves.mean(axis=0)[ring, ring]
    assert curve[0] == pytest.approx(curve[10:-10].mean(), rel=0.02)


def test_the_curvature_of_the_ewald_sphere_matters(run):
    example = example_of(run)

    def misfit(correlations):
        found = Xfel().fit(correlations, example.truth, example.expansion)
        return sum(
            np.sum((c - b @ b.T) ** 2)
            for c, b in zip(found.matrices[2:], found.homolog.matrices[2:], strict=True)
        )

    assert misfit(example.covariance) < 0.5 * misfit(
        attrs.evolve(example.covariance, wavelength_angstrom=0.0)
    )


def test_the_command_writes_maps_and_keeps_them(run, tmp_path, capsys):
    write_map(tmp_path / "core.mrc", density(CORE))
    call = [
        "reconstruct",
        str(run.path),
        str(tmp_path / "core.mrc"),
        "-o",
        str(tmp_path / "out"),
        "--resolution",
        "18",
    ]
    assert main(call) == 0
    assert read_homolog(tmp_path / "out/density.mrc").data.max() > 0
    assert main(call) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_file_without_geometry_is_refused(tmp_path):
    with h5py.File(tmp_path / "bare.cxi", "w") as file:
        file["entry_1/data_1/data"] = np.ones((8, 8))
    with pytest.raises(InputError, match=r"bare\.cxi: it lacks .*energy"):
        read_cxi(tmp_path / "bare.cxi")


def test_only_the_public_api_is_used():
    for file in Path(oe_xfel.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("oe_"):
                assert file.name != "simulator.py"
                if node.module.startswith("oe_framework"):
                    assert node.module == "oe_framework"
                    assert {name.name for name in node.names} <= set(oe_framework.__all__)
