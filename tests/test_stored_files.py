import shutil
from pathlib import Path

import numpy as np
import pytest

import oe_framework
from oe_framework import Moments, Reconstructor, SampleCovariance
from oe_framework.analysis.accuracy import map_error
from oe_framework.io.records import FORMAT_VERSION, read_record
from oe_framework.results.record import RunRecord, migrate
from oe_framework.results.state_file import load_state, state_arrays

STORED = Path(__file__).parent / "stored"


def test_moments_of_format_1_open_and_mean_what_they_did():
    """Made by `oe moments --resolution 24` from the simulation below. Never make it again."""
    stored = Moments.load(STORED / "moments_v1.npz")
    truth = oe_framework.phantom("C2", box=16, voxel_size_angstrom=8.0)[0]
    particles = oe_framework.Microscope(snr=1.0).simulate(truth, 1000).particles()
    fresh = Reconstructor(resolution_angstrom=24).moments(particles)
    assert (stored.count, stored.box, stored.pixel_size_angstrom) == (1000, 16, 8.0)
    ours, theirs = (
        SampleCovariance().estimate(moments).second_moment for moments in (fresh, stored)
    )
    assert theirs == pytest.approx(ours, abs=1e-3 * ours.max())


def test_moments_of_format_1_give_a_map():
    truth, homolog = oe_framework.phantom("C2", box=16, voxel_size_angstrom=8.0)
    found = Reconstructor(symmetry="C2").run(Moments.load(STORED / "moments_v1.npz"), homolog)
    assert map_error(found.map, truth=truth, homolog=homolog, resolution_angstrom=28.0).whole < 0.7


@pytest.mark.parametrize("name", ["run_v2.json", "configuration_v2.toml"])
def test_configurations_of_format_2_open(name):
    expected = Reconstructor(symmetry="C4", resolution_angstrom=14, poses=True)
    assert Reconstructor.load(STORED / name) == expected


@pytest.mark.parametrize("name", ["run_v1.json", "run_v2.json"])
def test_every_run_json_has_what_sorting_needs(name):
    record = RunRecord.of(read_record(STORED / name), name)
    assert record.trust.verdict == "supported-difference" and record.found.polarity == "bright"
    assert record.found.homolog_offset_angstrom.shape == (3,)


@pytest.mark.parametrize("name", ["run_v1.json", "configuration_v1.toml"])
def test_configurations_of_format_1_open(name):
    expected = Reconstructor(
        symmetry="C2",
        estimator=["twicing", "local-fit:strength=2"],
        basis="spherical-bessel",
        resolution_angstrom=24,
    )
    assert Reconstructor.load(STORED / name) == expected


@pytest.fixture
def released_run(tmp_path, monkeypatch):
    """Particles, and the folder that 523f4a4 made of them with `--symmetry C2 --poses`, less its
    report. Never make it again."""
    monkeypatch.chdir(shutil.copytree(STORED / "run_523f4a4", tmp_path / "copy"))
    return Path("run")


def test_a_released_run_folder_still_sorts_its_particles(released_run):
    like, different, neither = oe_framework.assign(released_run).counts()
    assert different > 290 and like + different + neither == 300


def test_a_released_run_folder_loads_whole(released_run):
    loaded, record = oe_framework.Result.load(released_run), read_record(released_run / "run.json")
    assert loaded.record == record and loaded.moments.count == 300
    assert loaded.trust.poses.homolog_z == record["trust"]["poses"]["homolog_z"]
    (site,) = loaded.sites
    assert site.centre_angstrom == (-15.0, 31.4, -1.2) and loaded.mask(site).data.max() == 1
    written = oe_framework.read_homolog(released_run / "map.mrc")
    np.testing.assert_allclose(loaded.map.data, written.data, atol=1e-5 * written.data.max())
    assert list(loaded.maps) == ["local-fit"] and loaded.backprojection is None
    loaded.save("copy")
    assert {p.name for p in Path("copy").iterdir()} == {p.name for p in released_run.iterdir()}


def test_a_released_run_replays(released_run, oe):
    oe("reconstruct", "particles.star", "homolog.mrc", "--config", "run/run.json", "-o", "again")
    then, now = (read_record(Path(name, "run.json")) for name in (released_run, "again"))
    assert now["verdict"] == then["verdict"]


@pytest.fixture
def last_release(tmp_path, monkeypatch):
    """Two samples, and the run and the comparison that e87e8a4 made of them, less their reports.
    Never make them again."""
    monkeypatch.chdir(shutil.copytree(STORED / "run_e87e8a4", tmp_path / "copy"))


@pytest.mark.parametrize("folder", ["run", "screen/sample_2", "screen/sample_2/alone"])
def test_a_mixture_of_format_2_loads_whole_and_sorts(last_release, folder):
    loaded, record = oe_framework.Result.load(folder), read_record(Path(folder, "run.json"))
    (site,) = loaded.sites
    assert loaded.record == record and site.mass_kda == record["sites"][0]["mass_kda"]
    assert site.mass_interval_kda is None and len(loaded.states) == 4
    counts = np.bincount(oe_framework.assign(folder).patterns[1].sum(axis=1)) / 300
    assert counts == pytest.approx(site.stoichiometry, abs=0.05)


def test_a_migration_adds_keys_and_loses_none():
    before = read_record(STORED / "run_v1.json")
    after = migrate(before)
    assert before["found"].items() <= after["found"].items() and before.keys() <= after.keys()
    assert after["format_version"] == FORMAT_VERSION and migrate(after) == after


def test_a_model_of_format_1_sorts_its_particles(last_release):
    """Made of the second sample by `oe reconstruct --symmetry C3`. Never make it again."""
    shutil.copytree(STORED / "run_v3", "newer")
    assert load_state(Path("newer/state.npz")).composition.components[0].occupancy == pytest.approx(
        0.5, abs=0.03
    )
    older, newer = (oe_framework.assign(name).patterns[1].sum(axis=1) for name in ("run", "newer"))
    assert np.mean(older == newer) > 0.9


def test_a_model_comes_back_as_it_was_saved(partly):
    saved, loaded = map(
        state_arrays, (partly.result.model, load_state(partly.folder / "run/state.npz"))
    )
    assert saved.keys() == loaded.keys()
    for name, values in saved.items():
        np.testing.assert_array_equal(loaded[name], values, err_msg=name)
