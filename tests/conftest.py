from types import SimpleNamespace

import numpy as np
import pytest
from example import IMAGES
from helpers import write_raw_mrc
from hypothesis import HealthCheck, settings

from oe_framework import (
    Band,
    Microscope,
    Reconstructor,
    copies_of,
    phantom,
    read_homolog,
    read_particles,
)
from oe_framework.cli import main
from oe_framework.io.export import format_particles
from oe_framework.projection.grid import Grid
from oe_framework.runtime.parallel import running

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with running():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def pair():
    """A C4 molecule, and a homolog that lacks a domain."""
    return phantom("C4", box=28, voxel_size_angstrom=5.5, seed=1)


@pytest.fixture(scope="session")
def data(pair, tmp_path_factory):
    """A folder with particles.star, its stacks, truth.mrc and homolog.mrc."""
    folder = tmp_path_factory.mktemp("data")
    simulation = Microscope(snr=0.4, astigmatism_angstrom=500).simulate(pair[0], 3000)
    simulation.save(folder, homolog=pair[1], with_angles=True)
    return folder


@pytest.fixture(scope="session")
def particles(data):
    return read_particles(data / "particles.star")


@pytest.fixture(scope="session")
def homolog(data):
    return read_homolog(data / "homolog.mrc")


@pytest.fixture(scope="session")
def result(particles, homolog):
    estimators = "local-fit", "least-squares", "twicing", "anisotropic-twicing", "regularised"
    return Reconstructor(symmetry="C4", estimator=estimators, resolution_angstrom=14).run(
        particles, homolog
    )


@pytest.fixture(scope="session")
def mixed(pair, tmp_path_factory):
    """A saved run on picks of which 40% have the domain, and a tenth are empty."""
    folder, rng = tmp_path_factory.mktemp("mixed"), np.random.default_rng(5)
    microscope = Microscope(snr=np.inf, centring_error_angstrom=3)
    having, lacking = (microscope.simulate(volume, 1400) for volume in pair)
    has, is_empty = rng.random(1400) < 0.4, rng.random(1400) < 0.1
    images = np.where(has[:, None, None], having.particles().images(), lacking.particles().images())
    images = 0.7 * images * ~is_empty[:, None, None] + rng.standard_normal(images.shape)
    write_raw_mrc(folder / "mixed.mrcs", np.float32(images), 5.5)
    names = [f"{number + 1}@mixed.mrcs" for number in range(1400)]
    extra = {"rlnAutopickFigureOfMerit": np.arange(1400.0)}
    (folder / "p.star").write_text(
        format_particles(names, 28, 5.5, having.ctf, extra_columns=extra)
    )
    found = Reconstructor(symmetry="C4", resolution_angstrom=14, recentre=False).run(
        read_particles(folder / "p.star"), pair[1]
    )
    found.save(folder / "run")
    return SimpleNamespace(folder=folder, result=found, has=has, is_empty=is_empty, truth=having)


@pytest.fixture(scope="session")
def partly(tmp_path_factory):
    """A saved run on a trimer whose copies each have the domain by a chance of 40%."""
    folder, pair = (
        tmp_path_factory.mktemp("partly"),
        phantom("C3", box=28, voxel_size_angstrom=5.5, seed=2),
    )
    microscope = Microscope(snr=0.6, centring_error_angstrom=2)
    truth = microscope.simulate(pair[0], 1200, parts=copies_of(*pair, "C3"), occupancy=0.4)
    truth.save(folder)
    found = Reconstructor(symmetry="C3", resolution_angstrom=14, recentre=False).run(
        read_particles(folder / "particles.star"), pair[1]
    )
    found.save(folder / "run")
    return SimpleNamespace(folder=folder, result=found, truth=truth, pair=pair)


@pytest.fixture
def folder(tmp_path):
    """A folder with the stack of the three particles in `example.py`."""
    write_raw_mrc(tmp_path / "a.mrcs", IMAGES, 2.0)
    return tmp_path


@pytest.fixture
def oe(capsys):
    """Run a command, and return (status, stdout, stderr)."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def call(data, tmp_path):
    files = data / "particles.star", data / "homolog.mrc"
    return (
        "reconstruct",
        *files,
        "--symmetry",
        "c4",
        "--resolution",
        20,
        "--estimator",
        "twicing",
        "-o",
        tmp_path / "out",
    )


@pytest.fixture(scope="session")
def grid():
    return Grid(Band(14, 77))


@pytest.fixture(scope="session")
def density(pair, grid):
    return grid.density(pair[0])


@pytest.fixture(scope="session")
def no_symmetry():
    return np.eye(3)[None]
