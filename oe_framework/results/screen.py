"""What a comparison of samples gives, in figures and in words."""

import csv
import io
import itertools
from pathlib import Path

import attrs

from oe_framework.analysis.sites import Site
from oe_framework.data.particles import Particles
from oe_framework.data.sorting import Share
from oe_framework.io.records import read_run
from oe_framework.report.answer import Answer, describe
from oe_framework.results.record import RunRecord
from oe_framework.results.result import Result
from oe_framework.runtime.files import staging

FILES = "occupancy.csv", "report.html"
_FORMULA_STARTS = tuple("=+-@\t\r")  # A spreadsheet would work such a cell out.


@attrs.frozen(kw_only=True)
class Sample:
    """`occupancies` has one for each site, unless some `trouble` kept the sample out."""

    name: str
    folder: Path
    occupancies: tuple[Share, ...] = ()
    trouble: str | None = None

    @classmethod
    def read(cls, particles: Particles, folder: Path, trouble: str | None) -> "Sample":
        sites = () if trouble else RunRecord.of(read_run(folder), folder / "run.json").sites
        shares = [
            Share(
                value=site.occupancy,
                low=site.occupancy_interval[0],
                high=site.occupancy_interval[1],
            )
            for site in sites
            if site.occupancy is not None and site.occupancy_interval is not None
        ]
        name = str(particles.path or folder.name)
        return cls(name=name, folder=folder, occupancies=tuple(shares), trouble=trouble)


@attrs.frozen(kw_only=True)
class Screen:
    """Samples of one target, and their sites. Samples and sites are numbered from 1.

    Attributes:
        sites: each as the sample that shows it best has it. Where that has no occupancy, the
            samples' are relative to that sample's, and the mass is its mean.
    """

    samples: tuple[Sample, ...]
    sites: tuple[Site, ...]
    control: int | None = None

    @property
    def model_errors(self) -> list[int]:
        """The numbers of the sites that the control also shows."""
        shares = () if self.control is None else self.samples[self.control - 1].occupancies
        return [number for number, share in enumerate(shares, start=1) if share.low > 0]

    @property
    def findings(self) -> list[int]:
        """The numbers of the other sites."""
        return [n for n in range(1, len(self.sites) + 1) if n not in self.model_errors]

    def differing(self, site: int) -> list[tuple[int, int]]:
        """Return the pairs of samples whose 95% intervals at a site are apart, the fuller first."""
        shares = self._shares(site)
        return [
            (a, b) for a, b in itertools.permutations(shares, 2) if shares[a].low > shares[b].high
        ]

    def sentences(self) -> list[str]:
        said = [] if self.findings else ["No sample shows a site of its own."]
        for number in self.findings:
            said += self._about(number)
        if self.model_errors:
            said.append(
                f"The control, sample {self.control}, has these too. They are the model's errors:"
            )
        for number in self.model_errors:
            said += self._about(number)
        for number, sample in enumerate(self.samples, start=1):
            if sample.trouble:
                aside = ", so no site is listed apart" * (number == self.control)
                said.append(f"Sample {number} was left out{aside}. {sample.trouble}")
        return said

    def table(self) -> list[list[str]]:
        """Return a header, and a row for each sample with its occupancies."""
        numbers = [*self.findings, *self.model_errors]
        rows = [
            ["", "Sample", *(f"Site {n}" + " (model)" * (n in self.model_errors) for n in numbers)]
        ]
        for number, sample in enumerate(self.samples, start=1):
            shares = [sample.occupancies[n - 1] for n in numbers if sample.occupancies]
            cells = [f"{s.value:.0%} ({100 * s.low:.0f} to {100 * s.high:.0f})" for s in shares]
            rows.append([str(number), sample.name, *(cells or ["–"] * len(numbers))])
        return rows

    def save(self, folder: Path, shown: Result, *, overwrite: bool) -> None:
        """Write occupancy.csv, and the report with the maps of one sample's result."""
        from oe_framework.report.screen import screen_html  # Matplotlib is slow to load.

        shares = {number: self._shares(number) for number in self.findings}
        radius = shown.record["found"]["radius_angstrom"]
        maps = shown.homolog, shown.difference
        answer = Answer(sites=shown.sites, masks=tuple(map(shown.mask, shown.sites)))
        page = screen_html(self.sentences(), self.table(), shares, *maps, answer, radius)
        with staging(folder, overwrite=overwrite) as scratch:
            for name, text in zip(FILES, (self._csv(), page), strict=True):
                (scratch / name).write_text(text, encoding="utf-8", errors="replace")

    def _shares(self, site: int) -> dict[int, Share]:
        numbered = enumerate(self.samples, start=1)
        return {n: sample.occupancies[site - 1] for n, sample in numbered if sample.occupancies}

    def _about(self, number: int) -> list[str]:
        site = self.sites[number - 1]
        bare = attrs.evolve(site, occupancy=None, filling=None, ties=(), moved_with=None)
        said = [f"Site {number}: {describe(bare)}"]
        if site.occupancy is None:
            said.append(
                "  Single images are too faint to separate its occupancy and mass. Its shares are "
                "relative to the sample that shows it best, whose mean mass this is."
            )
        for fuller, pairs in itertools.groupby(self.differing(number), key=lambda pair: pair[0]):
            others = [str(other) for _, other in pairs]
            whom = f"sample{'s' * (len(others) > 1)} {', '.join(others)}"
            said.append(f"  Sample {fuller} has more than {whom}.")
        return said if self.differing(number) else [*said, "  No two samples differ here."]

    def _csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["sample", "site", "occupancy", "low", "high", "mass_kda"])
        for sample, number in itertools.product(self.samples, self.findings):
            name = "./" * sample.name.startswith(_FORMULA_STARTS) + sample.name
            share = (
                attrs.astuple(sample.occupancies[number - 1]) if sample.occupancies else [""] * 3
            )
            writer.writerow([name, number, *share, f"{self.sites[number - 1].mass_kda:.1f}"])
        return text.getvalue()
