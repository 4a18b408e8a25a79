import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oe_framework.runtime import text

PIECES = [b"a", b" ", b"\n", b"\r", b"\r\n", b"\0", b"\x1a", b"\xff", "é\ufeff".encode()]


@given(st.lists(st.sampled_from(PIECES)).map(b"".join))
def test_lines_are_those_of_the_decoded_text_however_it_is_cut(tmp_path_factory, raw):
    path = tmp_path_factory.getbasetemp() / "lines.txt"
    path.write_bytes(raw)
    expected = text.decode(raw).split("\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_BYTES_AT_ONCE", 3)
        patch.setattr(text, "_LINES_AT_ONCE", 2)
        lines = text.Lines.read(path, 1000)
        assert list(lines) == expected
    assert lines.take(np.arange(len(expected))[::-1]) == expected[::-1]
