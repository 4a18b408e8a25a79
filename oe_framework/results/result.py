"""What a run gives, and how it is saved."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from oe_framework.analysis.regions import MOST_REGIONS
from oe_framework.analysis.sites import Site, State
from oe_framework.analysis.stoichiometry import MOST_STATES
from oe_framework.analysis.verdict import Trust, Verdict
from oe_framework.autocorrelation.diagnostics import Diagnostics
from oe_framework.covariance.moments import Moments
from oe_framework.data.fsc import ShellCorrelation
from oe_framework.data.particles import Particles
from oe_framework.data.volume import Volume, resampled_mask
from oe_framework.estimators import Estimate
from oe_framework.io.export import format_subset
from oe_framework.io.mrc import read_map, write_mrc
from oe_framework.io.read import read_particles
from oe_framework.io.records import format_record, plain, read_run
from oe_framework.maths.arrays import Array
from oe_framework.model.frame import Frame
from oe_framework.model.state import ModelState
from oe_framework.model.structure import Structure
from oe_framework.report.answer import Answer, density_file, mask_file, state_file
from oe_framework.report.chimerax import chimerax_script
from oe_framework.results.handover import next_steps
from oe_framework.results.record import RunRecord
from oe_framework.results.state_file import STATE_FILE, load_state, save_state
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike, check_writable, flush, staging
from oe_framework.runtime.parallel import running, side_by_side, thread_count
from oe_framework.runtime.text import write_text

POSES = "poses"  # The name of their map, unless an estimator went on with them.
_MAPS = "map.mrc", "homolog.mrc", "difference.mrc", "confidence.mrc", "half_1.mrc", "half_2.mrc"
_OVERLAYS = {"overlay_map.mrc": "map.mrc", "overlay_difference.mrc": "difference.mrc"}
_ALWAYS = *_MAPS, *_OVERLAYS, "moments.npz", "run.json", "report.html", "view.cxc"
LISTINGS = "recentred.star", "for_relion.star"
_SOMETIMES = "backprojection.mrc", STATE_FILE, *LISTINGS


@attrs.frozen(kw_only=True, eq=False)
class Result:
    """Maps, and how far to trust them.

    The maps are on the particles' grid, and are made anew each time that they are asked for.

    Attributes:
        record: the contents of run.json.
        estimates: each estimator's own, from the moments, in the order given. They are not saved.
        recentred: the kept particles with their new origins, if they were re-centred.
        model: what the poses fitted, which sorting and comparing read. Its form may change.
        diagnostics: the curves of the report. They are not saved.
    """

    trust: Trust
    moments: Moments = attrs.field(repr=False)
    record: Mapping[str, Any] = attrs.field(repr=False)
    estimates: Mapping[str, Estimate] = attrs.field(factory=dict, repr=False)
    recentred: Particles | None = attrs.field(repr=False)
    model: ModelState | None = attrs.field(default=None, repr=False)
    diagnostics: Diagnostics | None = attrs.field(repr=False)
    half_set_fsc: ShellCorrelation = attrs.field(repr=False)
    _answer: Answer = attrs.field(factory=Answer, repr=False)
    _coarse: Mapping[str, Volume] = attrs.field(repr=False)  # By file name, on any grid.
    _source: Frame | None = attrs.field(repr=False)
    _offset_angstrom: Array = attrs.field(repr=False)
    _texts: Mapping[str, str] | None = attrs.field(default=None, repr=False)  # If it was loaded.

    @classmethod
    def load(cls, folder: PathLike) -> "Result":
        """Read what `save` wrote, in this release or an earlier one."""
        folder = Path(folder)
        document = read_run(folder)
        record = RunRecord.of(document, folder / "run.json")
        paths = [folder / name for name in record.files if _is_ours(name)]
        maps = {path.name: read_map(path) for path in paths if path.suffix == ".mrc"}
        numbers = range(1, len(record.sites) + 1)
        for name in {*_MAPS, *map(mask_file, numbers)} - maps.keys():
            raise InputError(f"{folder / 'run.json'}: it does not list {name}. Run again")
        masks = tuple(maps.pop(mask_file(number)) for number in numbers)
        texts = {
            path.name: path.read_text(encoding="utf-8", errors="surrogateescape")
            for path in paths
            if path.suffix in (".html", ".cxc", ".star") and path.is_file()
        }
        return cls(
            trust=record.trust,
            moments=Moments.load(folder / "moments.npz"),
            record=document,
            recentred=_recentred(folder) if "recentred.star" in texts else None,
            model=load_state(folder / STATE_FILE) if STATE_FILE in record.files else None,
            diagnostics=None,
            half_set_fsc=record.half_set_fsc,
            answer=Answer(
                verdict=record.verdict, sites=record.sites, masks=masks, states=record.states
            ),
            coarse=maps,
            source=record.frame,
            offset_angstrom=record.found.homolog_offset_angstrom,
            texts=texts,
        )

    @property
    def typed_record(self) -> RunRecord:
        return RunRecord.of(self.record, "the result")

    @property
    def verdict(self) -> Verdict:
        return self.trust.verdict

    @property
    def sites(self) -> tuple[Site, ...]:
        """The supported differences, strongest first."""
        return self._answer.sites

    @property
    def states(self) -> tuple[State, ...]:
        """The commonest patterns of the sites' copies, if any site comes and goes."""
        return self._answer.states

    @property
    def scores(self) -> dict[str, float]:
        """For each estimator, the share of the homolog's held-out misfit that it removes.

        It is negative for one that is worse than the homolog. Runs of earlier releases have none.
        """
        return {k: v["score"] for k, v in self.record["estimators"].items() if "score" in v}

    @property
    def map(self) -> Volume:
        """The first estimator's, or the poses'. It is the homolog if nothing is found to differ."""
        return self._fine("map.mrc")

    @property
    def maps(self) -> dict[str, Volume]:
        """Each estimator's own map, whatever the verdict, by its name with any settings."""
        files = {name: map_file(name) for name in (POSES, *self.record["estimators"])}
        return {name: self._fine(file) for name, file in files.items() if file in self._coarse}

    @property
    def homolog(self) -> Volume:
        """The homolog as used: moved, scaled and band-limited."""
        return self._fine("homolog.mrc")

    @property
    def difference(self) -> Volume:
        return self._fine("difference.mrc")

    @property
    def confidence(self) -> Volume:
        """The difference in units of its standard error."""
        return self._fine("confidence.mrc")

    @property
    def backprojection(self) -> Volume | None:
        """With poses, the sample's plain reconstruction: no prior, and no homolog added."""
        return self._fine("backprojection.mrc") if "backprojection.mrc" in self._coarse else None

    @property
    def half_maps(self) -> tuple[Volume, Volume]:
        """The half sets' maps. They share the homolog, so their plain FSC means nothing."""
        return self._fine("half_1.mrc"), self._fine("half_2.mrc")

    def mask(self, site: Site) -> Volume:
        """Return a soft mask around the copy at a site's centre, for focused classification."""
        coarse = self._answer.masks[self.sites.index(site)]
        return resampled_mask(coarse, self.moments.box, self.moments.pixel_size_angstrom)

    def has_density(self, site: Site) -> bool:
        """Say whether a site was measured in single images. A belt is not."""
        return density_file(self.sites.index(site) + 1) in self._coarse

    def density(self, site: Site) -> Volume:
        """Return one copy of a site: at full strength, or at its mean if that is all we know."""
        if not self.has_density(site):
            raise InputError("only a site that was measured in single images has a map of its own")
        return self._fine(density_file(self.sites.index(site) + 1))

    def state_map(self, state: State) -> Volume:
        """Return the map of the particles in a state. It may lack the symmetry."""
        return self._fine(state_file(self.states.index(state) + 1))

    def overlay(self, volume: Volume) -> Volume:
        """Put one of our maps into the frame of the homolog's own file."""
        if self._source is None:
            raise InputError("this run's release did not record that frame: see overlay_map.mrc")
        return self._source.volume(volume, self._offset_angstrom)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        hand_over: Particles | Moments | None = None,
    ) -> list[str]:
        """Write every file. None appears in `folder` until all are complete.

        Args:
            hand_over: the run's data, as they were read. Then the commands that refine the map
                are recorded and returned, with a STAR file if RELION could not use the data's own.
        """
        folder, record = Path(folder), dict(self.record)
        check_folder(folder, record["estimators"], overwrite=overwrite)
        given = hand_over if isinstance(hand_over, Particles) else None
        listing, listed = self._listing(given)
        if hand_over is not None:
            record["next_steps"] = next_steps(record, folder, given, listing)
            record["next_steps_folder"] = Path.cwd()
        threads = min(record.get("threads") or thread_count(), thread_count())
        staged = staging(folder, overwrite=overwrite, superseded=_earlier_files)
        with staged as scratch, running(threads=threads):
            # The listing comes last: it is plain Python, which starves the others' small steps.
            texts, *_ = side_by_side(
                lambda: self._pages(record),
                lambda: self._write_arrays(scratch),
                lambda: _write_listing(scratch, listing, listed),
            )
            names = [*(path.name for path in scratch.iterdir()), *texts, "run.json"]
            texts["run.json"] = format_record({**record, "files": sorted(names)})
            for name, text in texts.items():
                write_text(scratch / name, [text])
        return list(record.get("next_steps", ()))

    def _write_arrays(self, folder: Path) -> None:
        for name in self._coarse.keys() - _OVERLAYS.keys():
            write_mrc(folder / name, self._fine(name))
        for name, plain_name in _OVERLAYS.items():
            write_mrc(
                folder / name, self._coarse.get(name) or self.overlay(self._coarse[plain_name])
            )
        for number, site in enumerate(self.sites, start=1):
            write_mrc(folder / mask_file(number), self.mask(site))
        self.moments.save(folder / "moments.npz")
        if self.model is not None:
            save_state(folder / STATE_FILE, self.model)
        for path in folder.iterdir():  # The disk can work while the report is drawn.
            flush(path)

    def _listing(self, given: Particles | None) -> tuple[str | None, Particles | None]:
        """Return the name of any STAR file to write, and its particles."""
        if self.recentred is not None:
            return "recentred.star", self.recentred
        if given is not None and not given.relion_reads_file:
            state = self.record["inputs"]["ctf_state"]
            return "for_relion.star", attrs.evolve(given, ctf_state=state)
        return None, None

    def _pages(self, record: Mapping[str, Any]) -> dict[str, str]:
        """Return the report and the ChimeraX script. A result that was loaded keeps its own."""
        if self.diagnostics is None:
            return dict(self._texts or {})
        from oe_framework.report.page import Findings, report_html  # Only saving needs it.

        homolog, difference = self._coarse["homolog.mrc"], self._coarse["difference.mrc"]
        findings = Findings(
            record=plain(record),
            trust=self.trust,
            answer=self._answer,
            homolog=homolog,
            difference=difference,
            diagnostics=self.diagnostics,
            half_set_fsc=self.half_set_fsc,
            band=self.moments.band,
        )
        script = chimerax_script(homolog, difference, self.verdict, self.sites)
        return {"view.cxc": script, "report.html": report_html(findings)}

    def _fine(self, name: str) -> Volume:
        volume = self._coarse[name]
        volume = Volume(np.asarray(volume.data, np.float32), volume.voxel_size_angstrom)
        return volume.resampled(self.moments.box, self.moments.pixel_size_angstrom)


def with_sites(result: Result, answer: Answer, difference: Volume, state: ModelState) -> Result:
    """Return a result with other sites, as a comparison has them. It has no report."""
    trust = attrs.evolve(result.trust, verdict=answer.verdict or result.verdict)
    record = {**result.record, **answer.record(), "verdict": trust.verdict}
    record |= {"trust": record["trust"] | {"verdict": trust.verdict}, "summary": trust.sentences()}
    kept, homolog = {name: result._coarse[name] for name in _MAPS}, result.homolog
    difference = difference.resampled(len(homolog.data), homolog.voxel_size_angstrom)
    maps = kept | structure_maps(Structure(homolog, difference), answer)
    return attrs.evolve(
        result, trust=trust, record=record, answer=answer, coarse=maps, texts={}, model=state
    )


def structure_maps(structure: Structure, answer: Answer) -> dict[str, Volume]:
    """Return the maps of a structure and its sites, by the names of their files."""
    return {
        "map.mrc": structure.whole,
        "homolog.mrc": structure.homolog,
        "difference.mrc": structure.difference,
        **{density_file(n): each for n, each in enumerate(answer.densities, start=1)},
        **{state_file(n): each for n, each in enumerate(answer.state_maps, start=1)},
    }


def map_file(estimator: str) -> str:
    """Return the file name for an estimator's map: `map_truncated-twicing_t=5.mrc`."""
    return f"map_{re.sub(r'[^A-Za-z0-9.=+-]', '_', estimator)}.mrc"


def result_files(estimators: Iterable[str]) -> list[str]:
    """Return the name of every file that a result may write."""
    numbers = range(1, 2 * MOST_REGIONS + 1)  # Earlier releases listed twice as many.
    sites = [name(number) for name in (mask_file, density_file) for number in numbers]
    states = map(state_file, range(1, MOST_STATES + 1))
    return [*_ALWAYS, *_SOMETIMES, *map(map_file, (POSES, *estimators)), *sites, *states]


def check_folder(folder: Path, estimators: Iterable[str], *, overwrite: bool) -> None:
    """Fail now if a result could not be saved in `folder`."""
    for name in result_files(estimators):
        check_writable(folder / name, overwrite=overwrite)


def _write_listing(folder: Path, name: str | None, particles: Particles | None) -> None:
    if name and particles is not None and (pieces := format_subset(particles)):
        write_text(folder / name, pieces)


def _is_ours(name: str) -> bool:
    """A run.json may come from anywhere, so it can name only files that a result writes."""
    numbered = re.fullmatch(r"(map_[\w.=+-]+|site_\d+(_mask)?|state_\d+)\.mrc", name)
    return bool(numbered) or name in (*_ALWAYS, *_SOMETIMES)


def _earlier_files(folder: Path) -> set[str]:
    """Return the files that an earlier run.json in `folder` lists. It is no input of ours."""
    try:
        return set(filter(_is_ours, json.loads((folder / "run.json").read_bytes())["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _recentred(folder: Path) -> Particles | None:
    """The maps are still of use where the images have gone."""
    try:
        return read_particles(folder / "recentred.star")
    except InputError:
        return None
