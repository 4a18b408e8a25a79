"""What an experiment gives."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import attrs
from matplotlib.figure import Figure

from oe_framework.runtime.files import staging
from oe_framework.runtime.text import aligned


@attrs.frozen(kw_only=True, eq=False)
class Exhibit:
    """A table whose first row is its header, a figure, and remarks on them."""

    title: str
    table: Sequence[Sequence[str]]
    remarks: Sequence[str]
    figure: Figure

    def text(self) -> str:
        remarks = (textwrap.fill(remark, 96) for remark in self.remarks)
        return "\n".join([self.title, "", *aligned(self.table), "", *remarks, ""])

    def save(
        self, folder: Path, name: str, more: Mapping[str, str] = {}, *, overwrite: bool
    ) -> None:
        """Write NAME.png, NAME.txt, and `more` texts by their files' names."""
        with staging(folder, overwrite=overwrite) as scratch:
            self.figure.savefig(scratch / f"{name}.png", dpi=110)
            for file, text in {f"{name}.txt": self.text(), **more}.items():
                (scratch / file).write_text(text, encoding="utf-8")
