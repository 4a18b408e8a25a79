"""Several samples of one trimer, on different grids, and one of another molecule."""

import csv
from pathlib import Path

import attrs
import numpy as np
import pytest

import oe_framework as oe
from oe_framework.cli import main
from oe_framework.data.sorting import Share
from oe_framework.results.screen import Sample

SHARES = 0.0, 0.08, 0.6
SETTINGS = oe.Reconstructor(symmetry="C3", resolution_angstrom=15)


@pytest.fixture(scope="module")
def screen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("screen")
    pair, truths, samples = oe.phantom("C3", box=28, voxel_size_angstrom=5.5, seed=2), [], []
    for seed, (share, grid) in enumerate(
        zip(SHARES, [(28, 5.5), (26, 6.2), (28, 5.5)], strict=True)
    ):
        whole, bare = (each.resampled(*grid) for each in pair)
        parts = oe.copies_of(whole, bare, "C3")
        truths.append(
            oe.Microscope(snr=1).simulate(whole, 500, seed=seed, parts=parts, occupancy=share)
        )
        truths[-1].save(folder / f"data_{seed}")
        samples.append(oe.read_particles(folder / f"data_{seed}/particles.star"))
    other = oe.phantom("C3", box=28, voxel_size_angstrom=5.5, seed=7)[0]
    samples.append(oe.Microscope(snr=1).simulate(other, 400).particles())
    found = oe.compare(samples, pair[1], folder / "out", reconstructor=SETTINGS, control=1)
    return found, truths, samples, pair[1], folder / "out"


def test_one_site_is_measured_in_every_sample(screen):
    found, truths, *_ = screen
    assert found.findings == [1] and not found.model_errors
    for sample, truth in zip(found.samples, truths, strict=False):
        (share,) = sample.occupancies
        assert share.value == pytest.approx(truth.has.mean(), abs=0.025)
        assert share.low <= truth.has.mean() <= share.high
    assert sorted(found.differing(1)) == [(2, 1), (3, 1), (3, 2)]


def test_a_stranger_is_reported_and_has_empty_rows(screen):
    found, *_, folder = screen
    assert "does not fit" in found.samples[3].trouble
    rows = list(csv.DictReader((folder / "occupancy.csv").read_text().splitlines()))
    assert [row["occupancy"] == "" for row in rows] == [False, False, False, True]
    assert len({row["mass_kda"] for row in rows}) == 1
    assert "Sample 4 was left out" in (folder / "report.html").read_text(encoding="utf-8")


def test_each_samples_folder_sorts_by_the_shared_site(screen):
    _, truths, *_, folder = screen
    counts = oe.assign(folder / "sample_2").patterns[1].sum(axis=1)
    assert np.mean(counts == truths[1].has.sum(axis=1)) > 0.93


def test_a_second_call_resumes_and_repeats_no_run(screen, monkeypatch):
    found, _, samples, homolog, folder = screen
    (folder / "sample_3/finished.txt").write_text("")  # As if killed while it was being saved.
    with pytest.raises(oe.InputError, match=r"occupancy\.csv exists"):
        oe.compare(samples, homolog, folder, reconstructor=SETTINGS)
    for name in ("occupancy.csv", "report.html"):
        (folder / name).unlink()
    monkeypatch.delattr(oe.Reconstructor, "run")
    assert oe.compare(samples, homolog, folder, reconstructor=SETTINGS, control=1) == found


def test_what_the_control_shows_is_listed_apart(screen):
    found = attrs.evolve(screen[0], control=3)
    assert found.model_errors == [1] and not found.findings
    assert "model's errors" in " ".join(found.sentences())


def test_a_name_stays_text_in_a_spreadsheet(screen, tmp_path):
    shares = (Share(value=0.5, low=0.4, high=0.6),)
    samples = (Sample(name="=1+1.star", folder=Path(), occupancies=shares),)
    shown = oe.Result.load(screen[-1] / "sample_3")
    attrs.evolve(screen[0], samples=samples, control=None).save(tmp_path, shown, overwrite=False)
    assert (tmp_path / "occupancy.csv").read_text().splitlines()[1].startswith("./=1+1.star,1,0.5")


def test_an_unreadable_sample_is_refused_before_any_work(data, tmp_path, capsys):
    files = data / "particles.star", tmp_path / "none.star", "--homolog", data / "homolog.mrc"
    assert main(["compare", *map(str, files), "-o", str(tmp_path / "out")]) == 2
    assert "none.star" in capsys.readouterr().err and not (tmp_path / "out").exists()
