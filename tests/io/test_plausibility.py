"""Rows that are well formed, and yet would give a wrong map."""

import numpy as np
import pytest
from example import OPTICS, ROWS, read, without
from helpers import star_text, write_raw_mrc

from oe_framework import InputError

ROW = np.arange(30)
TILT = ROW % 5
COSINES = np.cos(np.radians([0, 15, -15, 30, -30]))[TILT].round(4)


@pytest.fixture
def read_rows(tmp_path):
    write_raw_mrc(tmp_path / "a.mrcs", np.zeros((len(ROW), 17, 17), np.float32), 2.0)

    def read_rows(columns, **options):
        rows = {"ImageName": [f"{row + 1}@a.mrcs" for row in ROW], "OpticsGroup": 1}
        rows = rows | {"DefocusU": 1e4 + 100 * ROW} | columns
        rows = {label: np.broadcast_to(values, len(ROW)) for label, values in rows.items()}
        return read(tmp_path, star_text(optics=OPTICS, particles=rows), **options)

    return read_rows


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"HelicalTubeID": ROW // 10 + 1}, "helical"),
        ({"HelicalTrackLengthAngst": 14.1 * ROW}, "helical"),
        ({"CtfScalefactor": COSINES, "CtfBfactor": -12 * (TILT + 1)}, "tilt series"),
        ({"GroupName": ROW // 5, "CtfScalefactor": COSINES, "CtfBfactor": TILT}, "tilt series"),
        ({"ParticleName": ROW // 5, "MicrographName": TILT}, "tilt series"),
        ({"GroupName": ROW // 5, "CtfScalefactor": COSINES}, "tilt series"),
        ({"GroupName": ROW // 5, "ParticleName": ROW, "MicrographName": TILT}, "tilt series"),
        ({"CoordinateZ": ROW // 5, "MicrographTiltAngle": 10 * TILT}, "tilt series"),
        ({"MicrographPreExposure": 3 * TILT}, "tilt series"),
        ({"MicrographTiltAngle": 3 * ROW - 45}, "tilt series"),
        ({"TomoParticleName": ROW}, "rlnTomoParticleName.*tomography"),
        ({"TomoSubTomosAre2DStacks": 1}, "tomography"),
        ({"MovieFrameNumber": TILT}, "frames of movies"),
        ({"MagMat00": 1.2, "MagMat11": 1.2}, "rlnMagMat changes the magnification by 20.0%"),
        ({"MagMat01": 0.1 * (ROW > 9)}, "rlnMagMat changes the magnification by 5.1%"),
        ({"MagnificationCorrection": 0.9}, "rlnMagnificationCorrection changes"),
        ({"EvenZernike": "[3,0,0]"}, "rlnEvenZernike shifts phases by 172°"),
        ({"OddZernike": "[0,30]"}, "rlnOddZernike shifts phases by 172°"),
        ({"BeamTiltY": 40}, "beam tilt shifts phases by 151°"),
        ({"CtfDataAreCtfCorrected": 1}, "divided out.*--no-ctf"),
        ({"CtfScalefactor": (-1) ** ROW, "CtfDataArePhaseFlipped": 1}, "opposite contrast"),
        ({"DefocusU": 1.5}, "in µm"),
        ({"DefocusV": 1.5}, "rlnDefocusV is 1.5.*in µm"),
        ({"DefocusU": -1.5}, "in µm"),
        ({"DefocusU": -1e4}, "negative.*change its sign"),
        ({"DefocusU": 0}, "defocus is 0.*--no-ctf"),
        ({"CtfScalefactor": 0}, "CTF is zero"),
    ],
)
def test_rows_that_cannot_be_right_are_refused(read_rows, columns, message):
    with pytest.raises(InputError, match=rf"p\.star: .*{message}"):
        read_rows(columns)


@pytest.mark.parametrize(
    "columns",
    [
        {"HelicalTubeID": 0},
        {"GroupName": ROW // 5, "MicrographName": ROW // 5},
        {"GroupName": ROW // 10, "MicrographName": ROW // 2},
        {"CtfScalefactor": COSINES, "CtfBfactor": 20 * TILT, "GroupName": TILT},
        {"DefocusU": 100 * ROW - 1500, "PhaseShift": 90},
        {"MicrographTiltAngle": ROW + 10, "MicrographPreExposure": 1, "CoordinateZ": 0},
        {"TomoSubTomosAre2DStacks": 0, "CtfDataAreCtfCorrected": 0},
        {"MagMat00": 0.8, "MagMat01": 0.6, "MagMat10": -0.6, "MagMat11": 0.805},
        {"MagMat00": 0, "MagMat11": 0},
        {"EvenZernike": "[200,0,300,0,0,0,100,0,0]", "BeamTiltX": 1},
    ],
    ids=[
        "no tube",
        "micrographs",
        "defocus groups",
        "fitted weights",
        "phase plate",
        "tilted stage",
        "flags that are off",
        "a turn",
        "no matrix",
        "terms that cancel",
    ],
)
def test_ordinary_rows_that_look_like_them_pass_in_silence(read_rows, columns):
    particles = read_rows(columns)
    assert len(particles) == len(ROW) and not particles.warnings


def test_a_slight_distortion_is_pointed_out(read_rows):
    assert (
        "rlnMagMat changes the magnification by 2.0%" in read_rows({"MagMat00": 1.02}).warnings[0]
    )


def test_an_odd_defocus_is_pointed_out(read_rows):
    assert "not in nm" in read_rows({"DefocusU": 1500}).warnings[0]
    failed = read_rows({"DefocusU": np.where(ROW < 2, -1e4, 1e4)})
    assert "2 rows have a defocus that is negative" in failed.warnings[0]
    assert read_rows({"DefocusU": 0}, no_ctf=True).ctf is None


def test_the_optics_table_says_what_was_done_to_the_images(folder):
    def flagged(*flags):
        return star_text(optics=OPTICS | {"CtfDataArePhaseFlipped": flags}, particles=ROWS)

    assert read(folder, flagged(0, 0)).ctf_state == "raw"
    assert read(folder, flagged(1, 1)).ctf_state == "phase-flipped"
    assert read(folder, flagged(0, 1), optics_groups=[2]).ctf_state == "phase-flipped"
    with pytest.raises(InputError, match="only some of the images are phase-flipped"):
        read(folder, flagged(0, 1))


def test_two_stacks_are_never_read_from_one_file(folder):
    names = {"ImageName": ["1@grid1/a.mrcs", "2@grid1/a.mrcs", "1@grid2/a.mrcs"]}
    text = star_text(optics=OPTICS, particles=without(ROWS, "ImageName") | names)
    with pytest.raises(InputError, match=r"grid1/a.mrcs and grid2/a.mrcs would both be read"):
        read(folder, text, data_root=folder)


def test_optics_of_zeros_are_refused_unless_there_is_no_ctf(folder):
    text = star_text(optics=OPTICS | {"Voltage": [0, 0]}, particles=ROWS)
    with pytest.raises(InputError, match=r"line 10: rlnVoltage is 0.*--no-ctf"):
        read(folder, text)
    assert len(read(folder, text, no_ctf=True)) == 3


def test_subtomograms_of_an_old_file_do_not_pass_for_their_first_slices(folder):
    names = [write_raw_mrc(folder / f"{n}.mrc", np.ones((17,) * 3, np.float32)).name for n in "ab"]
    with pytest.raises(InputError, match="subtomograms"):
        read(folder, star_text(**{"": {"ImageName": names}}), no_ctf=True, pixel_size_angstrom=2)
