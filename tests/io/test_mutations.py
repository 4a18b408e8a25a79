"""A mutated file or option gives a result or an `InputError`, soon and in little memory."""

import bz2
import contextlib
import gzip
import lzma
import re
import signal
import tracemalloc

import numpy as np
import pytest
from example import BLOBS, CISTEM, CTFS, IMAGES, OLD, SHIFTS, TEXT, UIDS, write_cs
from helpers import star_text, write_raw_mrc, zipped
from hypothesis import example, given, settings
from hypothesis import strategies as st
from molecules import ASSEMBLY, ATOMS, as_mmcif

from oe_framework import InputError, Reconstructor, read_homolog, read_particles
from oe_framework.io.export import format_subset
from oe_framework.runtime.registry import KINDS, default_settings, describe, registered, resolve

MOST_BYTES = 250e6  # The files are of a few kB, and a model's map has at most 200³ voxels.
MOST_CPU_SECONDS = 10
MANY = settings(max_examples=120)

NUMBERS = ["0", "-1", "2", "0.5", "1e-320", "1e30", "1e308", "1e999", "nan", "-inf", "9" * 5000]
ODD_WORDS = ["", "?", ".", "'", '"a b"', "#", "@", "1@", "²", "٣", "\0", "\n", "x" * 300]
WORDS = st.sampled_from([*NUMBERS, *ODD_WORDS, "loop_", "data_", "_rlnVoltage", "_rlnImageName"])
PLACES = st.integers(0, 10_000)


outcomes = []


@pytest.fixture(autouse=True)
def _some_are_read_and_some_refused():
    """A reader that refused everything, or nothing, would pass each example by itself."""
    outcomes.clear()
    yield
    assert {"read", "refused"} == set(outcomes)


@contextlib.contextmanager
def result_or_refusal(name=""):
    def hang(*_):
        pytest.fail(f"no answer in {MOST_CPU_SECONDS} s")

    previous = signal.signal(signal.SIGPROF, hang)
    signal.setitimer(signal.ITIMER_PROF, MOST_CPU_SECONDS)
    tracemalloc.start()
    try:
        yield
        outcomes.append("read")
    except InputError as error:
        outcomes.append("refused")
        assert str(name) in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert peak < MOST_BYTES


@st.composite
def mutated(draw, text):
    """Replace some words, and drop or repeat some lines."""
    for _ in range(draw(st.integers(1, 3))):
        change = draw(st.sampled_from(["word", "word", "drop", "repeat"]))
        spans = [m.span() for m in re.finditer(r"\S+" if change == "word" else r".*\n", text)]
        start, end = spans[draw(PLACES) % len(spans)]
        new = draw(WORDS) if change == "word" else text[start:end] * 2 * (change == "repeat")
        text = text[:start] + new + text[end:]
    return text


def use_particles(path):
    particles = read_particles(path)
    assert len(particles.images()) == len(particles) > 0
    assert np.isfinite(particles.origins_angstrom).all()
    assert np.isfinite(particles.ctf.evaluate(np.full(1, 0.1), np.zeros(1))).all()
    handed_on = path.with_name("out.star")
    handed_on.write_text("".join(format_subset(particles)), encoding="utf-8")
    np.testing.assert_array_equal(read_particles(handed_on).images(), particles.images())


def use_homolog(path, **options):
    volume = read_homolog(path, **options)
    assert np.isfinite(volume.data).all() and np.isfinite(volume.middle()).all()


@MANY
@given(st.sampled_from([TEXT, star_text(**{"": OLD}), CISTEM]).flatmap(mutated))
def test_star_files(folder, text):
    (folder / "p.star").write_text(text, encoding="utf-8")
    with result_or_refusal(folder):
        use_particles(folder / "p.star")


CS_FIELDS = {"uid": UIDS} | BLOBS | CTFS | SHIFTS
CS_FIELDS |= {
    "ctf/exp_group_id": [0, 1, 0],
    "alignments3D/pose": np.eye(3),
    "alignments3D/shift": np.ones((3, 2)),
    "alignments3D/split": [0, 1, 0],
    "alignments3D_multi/class_posterior": np.eye(3),
    "location/micrograph_path": [b"m.mrc"] * 3,
    "location/micrograph_shape": [(400, 500)] * 3,
    "location/center_x_frac": [0.1, 0.2, 0.3],
    "location/center_y_frac": [0.1, 0.2, 0.3],
}
CS_COLUMNS = st.none() | st.builds(
    np.full,
    st.sampled_from([(3,), (3,), (3, 0), (3, 1), (3, 2), (3, 3), (3, 2, 2)]),
    st.sampled_from([0, -1, 2**63 - 1, 1e300, np.nan, np.inf, True, b"", b"\xff", "é", 1j]),
)


@MANY
@given(st.dictionaries(st.sampled_from(list(CS_FIELDS)[1:]), CS_COLUMNS, min_size=1, max_size=2))
def test_cs_fields(folder, changes):
    fields = {name: v for name, v in (CS_FIELDS | changes).items() if v is not None}
    write_cs(folder / "p.cs", fields)
    with result_or_refusal(folder):
        use_particles(folder / "p.cs")


@given(PLACES, st.sampled_from([*NUMBERS, "199999999", "2000000000", "", "3, 3"]))
@example(place=0, number="3")  # Its own length. Few other numbers leave it readable.
def test_cs_headers(folder, place, number):
    raw = write_cs(folder / "p.cs", CS_FIELDS).read_bytes()
    end = raw.index(b"\n", 10)
    sizes = list(re.finditer(rb"(?<=[(S<f])\d+", raw[10:end]))
    start, stop = sizes[-(place % len(sizes)) - 1].span()
    header = raw[10 : 10 + start] + number.encode() + raw[10 + stop : end + 1]
    (folder / "p.cs").write_bytes(
        raw[:8] + len(header).to_bytes(2, "little") + header + raw[end + 1 :]
    )
    with result_or_refusal(folder):
        use_particles(folder / "p.cs")


HEADER_WORDS = st.dictionaries(
    st.sampled_from([*range(24), *range(49, 56)]),
    st.sampled_from([0, 1, -1, 2, 3, 12, 1290, 2048, 2**31 - 1, -(2**31)]).map(np.int32)
    | st.sampled_from([1e-40, 0.5, 400, 3e38, -1, np.nan, np.inf]).map(np.float32),
    min_size=1,
    max_size=4,
)


@MANY
@given(st.sampled_from(["a.mrcs", "m.mrc", "m.map"]), HEADER_WORDS)
def test_mrc_headers(folder, name, words):
    raw = bytearray(write_raw_mrc(folder / name, IMAGES, 2.0).read_bytes())
    for word, value in words.items():
        raw[4 * word : 4 * word + 4] = value.tobytes()
    (folder / name).write_bytes(raw)
    (folder / "p.star").write_text(TEXT)
    with result_or_refusal(folder):
        if name == "a.mrcs":
            assert len(read_particles(folder / "p.star").images()) == 3
        else:
            use_homolog(folder / name)


@given(st.sampled_from([ASSEMBLY + ATOMS, as_mmcif(ASSEMBLY + ATOMS)]).flatmap(mutated))
def test_models(tmp_path, text):
    (tmp_path / "model").write_text(text, encoding="utf-8")
    with result_or_refusal(tmp_path):
        use_homolog(tmp_path / "model")


@MANY
@given(
    st.sampled_from([gzip.compress, bz2.compress, lzma.compress, zipped]),
    PLACES,
    st.integers(0, 255),
)
@example(pack=gzip.compress, place=4, byte=1)  # In its date, which no checksum covers.
def test_archives(folder, pack, place, byte):
    raw = bytearray(pack(TEXT.encode()))
    raw[place % len(raw)] = byte
    (folder / "packed").write_bytes(raw)
    with result_or_refusal(folder):
        assert len(read_particles(folder / "packed")) == 3


@given(st.lists(WORDS | st.sampled_from([*"AB*:-, "]), max_size=6).map("".join))
@example(selection="A:1")
def test_omit(tmp_path, selection):
    (tmp_path / "m.pdb").write_text(ATOMS)
    with result_or_refusal("--omit"):
        use_homolog(tmp_path / "m.pdb", omit=[selection])


@st.composite
def part_texts(draw):
    kind = draw(st.sampled_from(KINDS))
    name, cls = draw(st.sampled_from(list(registered(kind).items())))
    keys = st.sampled_from([*default_settings(cls), "", "self"])
    items = st.tuples(keys, st.sampled_from(["=", "=", "==", ":"]), WORDS).map("".join)
    return kind, f"{name}:{','.join(draw(st.lists(items, max_size=2)))}"


@MANY
@given(part_texts())
def test_part_settings(kind_and_text):
    kind, text = kind_and_text
    with result_or_refusal(kind):
        part = resolve(kind, text)
        assert resolve(kind, describe(part)) == part


CONFIGURATION = """format_version = 1
symmetry = "C4"
estimator = [ "twicing" , "truncated-twicing:t=5" ]
resolution_angstrom = 15
diameter_angstrom = 150
recentre = false
threads = 2
"""


@MANY
@given(mutated(CONFIGURATION))
def test_configurations(tmp_path, text):
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    with result_or_refusal("c.toml"):
        loaded = Reconstructor.load(tmp_path / "c.toml")
        loaded.save(tmp_path / "again.toml", overwrite=True)
        assert Reconstructor.load(tmp_path / "again.toml").configuration() == loaded.configuration()
