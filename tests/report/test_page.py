import shutil
from html.parser import HTMLParser

import attrs
import numpy as np

from oe_framework import Volume
from oe_framework.report.answer import Answer
from oe_framework.report.chimerax import chimerax_script
from oe_framework.report.viewer import Viewer


def tags_of(text):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(text)
    return tags


def test_the_report_is_self_contained_and_escapes_names(oe, call, data, tmp_path):
    hostile = shutil.copy(data / "homolog.mrc", tmp_path / "<script>x&.mrc")
    assert oe(*call[:2], hostile, *call[3:-1], tmp_path / "<a>")[0] == 0
    text = (tmp_path / "<a>/report.html").read_text(encoding="utf-8")
    tags = tags_of(text)
    assert not {"link", "a"} & {tag for tag, _ in tags}
    assert [a for tag, a in tags if tag == "script"] == [
        {"type": "application/json", "id": "maps"},
        {},
    ]
    assert [a["src"][:5] for tag, a in tags if tag == "img"] == ["data:"] * 17
    assert "&lt;script&gt;x&amp;.mrc" in text
    order = ["Extra density, about", 'id="view"', 'id="sites"', "--poses", "relion_refine", "χ²"]
    assert sorted(order, key=text.index) == order


def test_a_chains_name_stays_text_on_the_page_and_a_comment_in_the_script(result, tmp_path):
    site = attrs.evolve(result.sites[0], residues=(("<i>\nclose", 1, 5),))
    attrs.evolve(result, answer=Answer(sites=(site,), masks=(result.mask(result.sites[0]),))).save(
        tmp_path
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("chain &lt;i&gt;") == 2 and "i" not in dict(tags_of(page))
    lines = chimerax_script(result.homolog, result.difference, result.verdict, [site]).splitlines()
    assert [line[:10] for line in lines if "close" in line] == ["# Site 1: "]
    assert any(line.startswith("open site_1_mask.mrc") for line in lines)


def test_the_viewer_of_a_very_large_map_stays_small():
    volume = Volume(np.random.default_rng(0).standard_normal((160,) * 3, np.float32), 2.0)
    assert len(Viewer.of(volume, volume, Answer(), 150).data) < 4e6
