import gzip
import re

import numpy as np
import pytest
from example import (
    BLOBS,
    CISTEM,
    CTFS,
    IMAGES,
    OLD,
    OPTICS,
    ROWS,
    SHIFTS,
    TEXT,
    UIDS,
    assert_is_the_example,
    read,
    without,
    write_cs,
)
from helpers import star_text, write_raw_mrc
from hypothesis import given, settings
from hypothesis import strategies as st

from oe_framework import InputError, Reconstructor, read_particles
from oe_framework.io.star import format_star, read_star

FORMS = {
    "3.1": TEXT,
    "optics last": star_text(particles=ROWS, optics=OPTICS),
    "3.0": star_text(**{"": OLD}),
    "5": "# version 50001\ndata_general\n\n_rlnTomoSubTomosAre2DStacks 0\n\n" + TEXT,
    "the row beats its group": star_text(
        optics=OPTICS | {"Voltage": [100, 100]}, particles=ROWS | {"Voltage": [300, 200, 300]}
    ),
    "crlf and bom": b"\xef\xbb\xbf" + TEXT.replace("\n", "\r\n").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "gzip": gzip.compress(TEXT.encode()),
    "comments, tabs and blank lines": TEXT.replace("\n4@", " # why\n\n# not\n4@").replace(
        " ", "\t"
    ),
    "suffix": TEXT.replace("a.mrcs", "a.mrcs:mrcs"),
    "a title": "Good classes, second round\n" + TEXT,
    "lower case": TEXT.lower(),
    "upper case": re.sub(r"\w*_\w*", lambda word: word[0].upper(), TEXT),
    "cryoSPARC's marks": TEXT.replace("@", "@>"),
    "cisTEM": CISTEM,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_star_file_reads_alike(folder, form):
    assert_is_the_example(read(folder, FORMS[form]))


@pytest.mark.parametrize(
    ("name", "quote"),
    [("my stack #1.mrcs", '"'), ("Zoë's.mrc", ""), ("a#b.mrcs", ""), ("a b.mrcs", "'")],
)
def test_odd_stack_names(folder, name, quote):
    (folder / "a.mrcs").rename(folder / name)
    assert_is_the_example(read(folder, re.sub(r"(\d+)@a.mrcs", rf"{quote}\1@{name}{quote}", TEXT)))


def test_stacks_are_found_from_the_project_root_or_a_given_one(folder, tmp_path_factory):
    job, elsewhere = folder / "Extract/job009", tmp_path_factory.mktemp("elsewhere")
    job.mkdir(parents=True)
    assert_is_the_example(read(job))
    with pytest.raises(
        InputError, match=rf"(?s)a.mrcs was not found.*--data-root.*{elsewhere}/a.mrcs"
    ):
        read(elsewhere)
    assert_is_the_example(read(elsewhere, data_root=folder))


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "<u2", "<f2", "<f4", ">f4"])
@pytest.mark.parametrize("damage", [False, True])
def test_stack_modes_and_byte_orders(folder, dtype, damage):
    path = write_raw_mrc(folder / "a.mrcs", IMAGES.astype(dtype))
    if damage:  # No MAP tag and no machine stamp.
        raw = path.read_bytes()
        path.write_bytes(raw[:208] + bytes(8) + raw[216:])
    particles = read(folder)
    assert_is_the_example(particles)
    np.testing.assert_array_equal(particles[:1].images(), IMAGES[2:3])
    assert "header says 1 Å" in particles.warnings[0]


def test_unsigned_bytes_are_recognised(folder):
    write_raw_mrc(folder / "a.mrcs", (IMAGES + 70).astype(np.uint8).view(np.int8))
    np.testing.assert_array_equal(read(folder).images(), IMAGES[[2, 0, 3]] + 70)


def test_subsets(folder):
    assert read(folder, classes=[2]).numbers.tolist() == [1, 2]
    assert read(folder, optics_groups=[1]).numbers.tolist() == [0, 2]
    assert read(folder, classes=[2], first=1).numbers.tolist() == [1]
    with pytest.raises(InputError, match=r"no row matches --class 7\. Choose from 1, 2"):
        read(folder, classes=[7])


def test_a_bare_stack(folder):
    with pytest.raises(InputError, match="--pixel-size with --no-ctf"):
        read_particles(folder / "a.mrcs")
    write_raw_mrc(folder / "one.mrc", IMAGES[0])
    assert len(read_particles(folder / "one.mrc", pixel_size_angstrom=2, no_ctf=True)) == 1
    np.testing.assert_array_equal(
        read_particles(folder / "a.mrcs", pixel_size_angstrom=2, no_ctf=True).images(), IMAGES
    )


MISTAKES = {
    "holds micrographs": star_text(micrographs={"MicrographName": ["m.mrc"]}),
    "coordinates that have not": star_text(**{"": {"CoordinateX": [1]}}),
    "optimiser": "data_optimiser_general\n_rlnExperimentalDataStarFile run_data.star\n",
    "tomography": star_text(optics=OPTICS, particles=ROWS | {"TomoName": "abc"}),
    "subtomograms": star_text(optics=OPTICS | {"ImageDimensionality": [3, 3]}, particles=ROWS),
    "--pixel-size": star_text(optics=without(OPTICS, "ImagePixelSize"), particles=ROWS),
    "needs rlnVoltage.*--no-ctf": star_text(optics=without(OPTICS, "Voltage"), particles=ROWS),
    r"line 23: it asks for .*a.mrcs, image 9, but that stack holds 4": TEXT.replace(
        "000001@", "9@"
    ),
    "line 23: the image name '0@a.mrcs'": TEXT.replace("000001@", "0@"),
    "line 22: it gives a box of 64": TEXT.replace(" 17", " 64"),
    "line 23: rlnDefocusU is '2,5'": TEXT.replace("20000.0", "2,5"),
    "line 23: rlnDefocusU is 'nan'": TEXT.replace("20000.0", "nan"),
    "line 24: 3 values for 6 columns": TEXT[:-7],
    "optics group 5 is not": star_text(optics=OPTICS, particles=ROWS | {"OpticsGroup": [1, 5, 1]}),
    "rlnAmplitudeContrast is 10": TEXT.replace("0.1", "10"),
    "lists no particles": star_text(particles={label: [] for label in ROWS}),
    "not a STAR file": "hello\n",
    "over 100,000 characters": TEXT + "x" * 200_000,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_name_the_file_and_the_cause(folder, message):
    with pytest.raises(InputError, match=rf"p\.star.*{message}"):
        read(folder, MISTAKES[message])


def test_damaged_stacks_name_the_image(folder):
    write_raw_mrc(folder / "a.mrcs", IMAGES)
    raw = (folder / "a.mrcs").read_bytes()
    (folder / "a.mrcs").write_bytes(raw[:-8] + np.float32([np.nan, 0]).tobytes())
    with pytest.raises(InputError, match=r"a\.mrcs, image 4: it holds NaN"):
        Reconstructor(resolution_angstrom=6).moments(read(folder))
    (folder / "a.mrcs").write_bytes(raw[:-1500])
    with pytest.raises(
        InputError, match=r"a\.mrcs: the file is cut short; it ends in image or section 3"
    ):
        read(folder)


@given(
    st.lists(
        st.text(
            st.characters(categories=["L", "N", "P", "S", "Zs"], exclude_characters='"'), max_size=8
        ),
        min_size=1,
        max_size=5,
    )
)
def test_star_values_survive_a_round_trip(tmp_path, values):
    (tmp_path / "t.star").write_text(
        "".join(format_star({"t": {"a": values, "b": values[::-1]}})), encoding="utf-8"
    )
    assert read_star(tmp_path / "t.star")[0].read(texts="ab") == {"a": values, "b": values[::-1]}


@settings(max_examples=400)
@given(
    st.sampled_from(["p.star", "p.gz", "p.cs", "a.mrcs"]),
    st.floats(0, 1),
    st.binary(max_size=4),
    st.booleans(),
)
def test_garbled_files_give_our_error_and_no_other(folder, name, place, noise, cut):
    write_raw_mrc(folder / "a.mrcs", IMAGES, 2.0)
    write_cs(folder / "p.cs", {"uid": UIDS} | BLOBS | CTFS | SHIFTS)
    (folder / "p.star").write_text(TEXT)
    (folder / "p.gz").write_bytes(gzip.compress(TEXT.encode()))
    raw = (folder / name).read_bytes()
    at = int(place * (100 if name == "a.mrcs" else len(raw)))
    (folder / name).write_bytes(raw[:at] + noise + (b"" if cut else raw[at + len(noise) :]))
    try:
        particles = read_particles(folder / ("p.star" if name == "a.mrcs" else name))
    except InputError as error:
        assert str(folder) in str(error)
    else:
        assert len(particles.images()) == len(particles)


def test_two_stacks_of_one_name_are_pointed_out(folder, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    assert not read(folder).warnings
    write_raw_mrc("a.mrcs", IMAGES + 1, 2.0)
    assert "--data-root chooses" in read(folder).warnings[0]


def test_one_quoted_row_among_many_plain_ones_is_read_alike(tmp_path):
    names = [f"n{row}" for row in range(1500)]
    names[700] = "with a space"
    columns = {"name": names, "row": np.arange(1500), "same": np.full(1500, 2.5)}
    (tmp_path / "t.star").write_text("".join(format_star({"t": columns})))
    found = read_star(tmp_path / "t.star")[0].read(["row", "same"], ["name"])
    assert found["name"] == names
    assert (found["row"] == np.arange(1500)).all() and (found["same"] == 2.5).all()


def test_a_column_that_starts_constant_is_read_to_its_end(tmp_path):
    rows = "".join(f"{max(row, 300)}\n" for row in range(400))
    (tmp_path / "t.star").write_text(f"data_t\nloop_\n_a\n{rows}")
    assert (read_star(tmp_path / "t.star")[0].read("a")["a"] == np.arange(400).clip(300)).all()
    (tmp_path / "t.star").write_text(f"data_t\nloop_\n_a\n{rows}3,5\n")
    with pytest.raises(InputError, match="line 404: a is '3,5'"):
        read_star(tmp_path / "t.star")[0].read("a")


def test_a_short_row_is_not_made_up_for_by_a_long_one(tmp_path):
    (tmp_path / "t.star").write_text("data_t\nloop_\n_a\n_b\n1 2\n3\n4 5 6\n")
    with pytest.raises(InputError, match="line 6: 1 values for 2 columns"):
        read_star(tmp_path / "t.star")[0].read("ab")


def test_a_column_that_is_constant_but_for_its_last_row_is_written_in_full():
    assert "".join(format_star({"t": {"a": np.array([7, 7, 8])}})).split()[-3:] == ["7", "7", "8"]
