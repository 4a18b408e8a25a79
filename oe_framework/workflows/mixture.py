"""With poses: which of the pieces come and go as one, on how many copies, and in which states."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from oe_framework.analysis.pieces import (
    Piece,
    halved,
    joined,
    one_copy,
    shared_out,
    unfused,
    weigh,
    with_moves,
)
from oe_framework.analysis.sites import Placing
from oe_framework.analysis.stoichiometry import MOST_PARTS, Candidate, Count, Mixture, fit_mixture
from oe_framework.data.homolog import Homolog
from oe_framework.data.volume import Volume
from oe_framework.maths.arrays import Array, single
from oe_framework.maths.symmetry import Cosets
from oe_framework.model.patterns import Copies
from oe_framework.model.reconstruction import Reconstruction
from oe_framework.model.structure import Component, Structure
from oe_framework.refinement.counting import Gauge
from oe_framework.refinement.final_map import FinalMap, final_map
from oe_framework.refinement.relaxation import MOST_DENSITY
from oe_framework.runtime.parallel import threaded_map
from oe_framework.workflows.plan import Plan
from oe_framework.workflows.posing import Posed, search_of

_MOST_COPIES = 120
_MOST_CUT = 3  # Pieces, the strongest, that are tried as two parts or more.
_CUT_BLUR = 1 / 3  # Of the resolution. A map blurs each copy this far across a cut.
_SAME_STRENGTH = 0.15  # A piece that the map has at full strength to within this stays as it is.


@attrs.frozen(eq=False)
class _Sighting:
    """A piece, and the map of the state that it was found in."""

    piece: Piece
    final: FinalMap
    is_cut: bool = False


@attrs.frozen(eq=False)
class _Template:
    """A piece as it is compared with the images. The masks are around all copies, and the first."""

    found: _Sighting
    part: Candidate
    masks: tuple[Volume, Volume]
    weights: tuple[Array, Array]  # The same on the poses' grid.


@attrs.frozen(eq=False)
class _Counted:
    """One way to divide the difference, and what the images say of it. See `_measured`."""

    found: Sequence[_Sighting]
    templates: Sequence[_Template]
    copies: Copies
    has: Array
    mixture: Mixture


def count_parts(
    plan: Plan, homolog: Homolog, posed: Posed, placing: Placing
) -> tuple[list[Piece], Mixture, Reconstruction]:
    """Measure every copy of every piece in each image of the sample.

    Return the pieces, each with the mass of a copy that is there; the counts of the first ones; and
    the map, which has those as its components, at full strength.
    """
    assert posed.search is not None and posed.reconstruction is not None
    pieces = weigh(posed.search.regions, posed.search.rest.comparison)
    found = [_Sighting(piece, posed.final) for piece in pieces]
    found += _in_the_other_state(plan, homolog, posed.final, pieces)
    found.sort(key=lambda each: each.piece.is_belt)
    if all(each.piece.is_belt for each in found):
        return pieces, Mixture([]), posed.reconstruction

    def counted(found: Sequence[_Sighting]) -> _Counted:
        templates = _templates(plan, found, placing)
        copies, has = _measured(posed.final, templates)
        return _Counted(
            found, templates, copies, has, fit_mixture(copies, [t.part for t in templates])
        )

    now = counted(found)
    for index in reversed(range(min(len(now.templates), _MOST_CUT))):
        now = _with_a_piece_cut(now, index, plan.symmetry.rotations, counted)
    while (fewer := _with_a_pair_joined(now.found, now.mixture)) is not None:
        now = counted(fewer)
    templates, mixture = now.templates, now.mixture

    # A piece was weighed in the images of one state, which have it more often than the others.
    summing = np.repeat(np.eye(len(templates)), [len(t.part.copies) for t in templates], axis=0)
    scales = []
    for index, (template, count) in enumerate(zip(templates, mixture.counts, strict=True)):
        members = now.has if template.found.final is posed.final else ~now.has
        scales.append(
            count.amplitude / now.copies[members].of_variables(summing).means()[index].clip(1e-3)
        )
    pieces = [each.piece for each in now.found]
    pieces[: len(scales)] = (
        attrs.evolve(piece, mass_kda=float(piece.mass_kda * scale))
        for piece, scale in zip(pieces, scales, strict=False)
    )
    whole = _at_full_strength(posed, templates, mixture.counts, scales)
    return with_moves(pieces), mixture, whole


def _in_the_other_state(
    plan: Plan, homolog: Homolog, final: FinalMap, known: Sequence[Piece]
) -> list[_Sighting]:
    """The particles that lack the map's difference may have another."""
    if (state := final.state.other_state()) is None:
        return []
    other = final_map(state)
    search = search_of(plan, homolog, other)
    taken = np.max([piece.mask().data for piece in known], axis=0) > 0.5
    pieces = weigh(search.regions, search.rest.comparison)
    return [_Sighting(piece, other) for piece in pieces if taken[piece.region.body].mean() < 0.5]


def _templates(plan: Plan, found: Sequence[_Sighting], placing: Placing) -> list[_Template]:
    templates: list[_Template] = []
    for each, (labels, mask) in zip(found, shared_out([f.piece for f in found]), strict=True):
        piece, final, grid = each.piece, each.final, each.final.model.grid
        copies = piece.region.copies + sum(len(template.part.copies) for template in templates)
        if piece.is_belt or len(templates) == MOST_PARTS or copies > _MOST_COPIES:
            break
        first = placing.named_copy(piece)
        centre = piece.centres_angstrom[first - 1]
        cosets = Cosets.of(plan.symmetry, centre, piece.region.copies)
        blur_angstrom = _CUT_BLUR * grid.band.resolution_angstrom if each.is_cut else 0.0
        one = mask if len(cosets) == 1 else one_copy(mask, labels, first, blur_angstrom)
        every, own = (grid.density(m, final.offset_angstrom).clip(0, 1) for m in (mask, one))
        height = np.abs(grid.smoothed(every * np.mean(final.loose, axis=0))).max()
        part = Candidate(
            copies=cosets,
            centre=centre,
            most_amplitude=MOST_DENSITY / max(height, 1e-3),
            is_cut=each.is_cut,
        )
        templates.append(_Template(each, part, (mask, one), (every, own)))
    return templates


def _measured(final: FinalMap, templates: Sequence[_Template]) -> tuple[Copies, Array]:
    """Return what the kept images say, and which of them gave the `final` map.

    Each half set is measured by the other's shapes, which its own noise has not made.
    """

    def measure(index: int) -> tuple[Copies, Array]:
        half, grid = final.state.halves[index], final.model.grid
        outside = 1 - np.sum([template.weights[0] for template in templates], axis=0)
        other = single(half.occupancy * outside * final.half_differences[1 - index])
        difference, components = other.copy(), []
        for template in templates:
            source, (every, own) = template.found.final, template.weights
            shape = source.loose[1 - index]
            level = half.occupancy if source is final else 1 - half.occupancy
            difference += np.float32(level) * every * shape
            components.append(
                Component(grid.volume(own * shape), template.part.copies.rotations, level)
            )
        gauge, kept = Gauge(half.model, difference, other, components), np.flatnonzero(half.kept)
        return gauge(half.images[kept], half.draws.poses[kept]), np.isin(kept, half.having)

    copies, has = zip(*threaded_map(measure, (0, 1)), strict=True)
    return Copies.joined(copies), np.concatenate(has)


def _with_a_piece_cut(
    now: _Counted, index: int, group: Array, counted: Callable[[Sequence[_Sighting]], _Counted]
) -> _Counted:
    """What touches need not go together: copies that meet on an axis, or two binders."""

    def with_pieces(*pieces: Piece) -> _Counted:
        new = [attrs.evolve(now.found[index], piece=piece, is_cut=True) for piece in pieces]
        return counted([*now.found[:index], *new, *now.found[index + 1 :]])

    if index >= len(now.templates):
        return now
    piece = now.found[index].piece
    if (fused := len(group) // piece.region.copies) > 1:
        trial = with_pieces(unfused(piece, group))
        counts = trial.mixture.counts[index:]
        if counts and counts[0].fills_singly(fused):
            now = trial
    piece, copies = now.found[index].piece, now.templates[index].part.copies
    is_plain = len(copies) == piece.region.copies and piece.moved_with is None
    is_on_all = now.mixture.counts[index].occupancy and not now.mixture.counts[index].varies
    if is_plain and not is_on_all and (halves := halved(piece, copies.rotations)):
        trial = with_pieces(*halves)
        return trial if (index, index + 1) in trial.mixture.separate else now
    return now


def _with_a_pair_joined(found: Sequence[_Sighting], mixture: Mixture) -> list[_Sighting] | None:
    """Pieces side by side that come and go together are one part, as a Fab's two halves are."""
    for one, tie, other in mixture.ties:
        is_alike = tie == "goes-with" and found[one].final is found[other].final
        if is_alike and (piece := joined(found[one].piece, found[other].piece)):
            both = attrs.evolve(found[one], piece=piece)
            return [both if at == one else each for at, each in enumerate(found) if at != other]
    return None


def _at_full_strength(
    posed: Posed, templates: Sequence[_Template], counts: Sequence[Count], scales: Sequence[float]
) -> Reconstruction:
    assert posed.reconstruction is not None
    before, final = posed.reconstruction, posed.final
    maps = np.array([each.data for each in (before.structure.difference, *before.half_differences)])
    components = []
    for template, count, scale in zip(templates, counts, scales, strict=True):
        source, (every, own) = template.found.final, (mask.data for mask in template.masks)
        full = maps.copy()
        if count.varies and (source is not final or abs(scale - 1) > _SAME_STRENGTH):
            one, two = (count.amplitude * source.placed(each).data for each in source.loose)
            full = single([(one + two) / 2, one, two])
            maps += every * (full - maps)
        occupancy = 1.0 if count.occupancy is None else count.occupancy.value
        density = attrs.evolve(before.structure.homolog, data=own * full[0])
        components.append(Component(density, template.part.copies.rotations, occupancy))
    homolog = before.structure.homolog
    difference, first, second = (attrs.evolve(homolog, data=each) for each in maps)
    structure = Structure(homolog, difference, tuple(components))
    return attrs.evolve(before, structure=structure, half_differences=(first, second))
