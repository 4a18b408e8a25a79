"""Stochastic EM over poses: which rounds are made, from coarse to fine, and when they stop."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from oe_framework.model.background import Background
from oe_framework.model.component import Composition
from oe_framework.projection.images import CHUNK, Images, PowerRange, Reader, shuffled_halves
from oe_framework.refinement.forward import (
    alignment_resolution_angstrom,
    initial_model,
)
from oe_framework.refinement.free_band import (
    LEAST_FREE_SNR,
    FreeBand,
    control_z,
    is_free,
    look_past,
    shown_snr,
)
from oe_framework.refinement.half_set import STRONG, HalfSet
from oe_framework.refinement.optics_groups import with_signs
from oe_framework.refinement.relaxation import related_orientations
from oe_framework.refinement.rounds import Refinement, Task
from oe_framework.runtime.parallel import progress_bar, threaded_map

MOST_COARSE = 0.75  # Of the fine band. The rest stays free, to test the homolog in.
_FIRST_IMAGES, MOST_IMAGES = 3 * CHUNK, 12 * CHUNK  # Of each half set.
# The sample grows until its images' SNRs add up to this, counting a few symmetry copies.
# More copies add little on real particles, where the neighbours are the noise.
_ENOUGH_SNR, _MOST_COPIES = 1.2e6, 4
_REPLACED = 4.0  # A difference with this many times the homolog's signal is another molecule.
# Rounds with the homolog alone, once the first poses are found. A difference would take up a wrong
# magnification, and the moments' may hold a small turn of the whole molecule.
_HOMOLOG_ROUNDS = 2
_GROWING_ROUNDS = 2  # With a search in each, since a large difference overturns the first poses.
_SETTLING_ROUNDS = 3  # In each band, for a map that is known. Strong images need only two.
_COARSE_ROUNDS, _FINE_ROUNDS = 18, 10  # At most.
_MOST_ROUNDS = 3 + _HOMOLOG_ROUNDS + _GROWING_ROUNDS + _COARSE_ROUNDS + _FINE_ROUNDS
_LEAST_FINE_ROUNDS = 7  # Unless the images are strong, in which case their poses hardly vary.
# The first fine rounds search, unless the images are strong. The coarse band leaves some views
# wrong, and those picks would pass for something else.
_FINE_SEARCHES = 2
_FIRST_FINE_FITS = 3  # In the first fine round, the difference has all of its detail still to gain.
# Once the poses have taken in the fine band, earlier rounds keep this weight. That averages out the
# luck of the draws.
_BURN_IN, _MEMORY = 3, 0.5
_COMPONENT_MEMORIES = 0.0, _MEMORY  # One for each round with components.


def refine(task: Task) -> Refinement:
    """Refine in the coarse band, test the homolog, and go on in the fine band if it is there."""
    with progress_bar("Refining poses", _MOST_ROUNDS, "round") as bar:
        state = _first_rounds(_initialised(task))
        bar.update(state.rounds)
        state = _coarse_rounds(state, bar.update)
        coarse = _grown(state)
        limit, state = coarse.prior.grid.limit, _widened(coarse)
        free_band = look_past(state.halves, limit, len(task.group))
        if not free_band.is_plain:
            free_band = _with_control(free_band, coarse)
        state = attrs.evolve(state, free_band=free_band)
        if free_band.shows_homolog:
            return _fine_rounds(state.with_optics_groups(), limit, bar.update)
        return state.each(lambda half: half.refitted(None).refitted(state.local_deviations))


def refine_components(state: Refinement, compositions: Sequence[Composition]) -> Refinement:
    """Go on with each half set's components in the E-step. Rare ones call for more images."""
    state = _grown(state, max(each.occupancy for each in compositions[0].components))
    pairs = zip(state.halves, compositions, strict=True)
    state = state.with_halves([attrs.evolve(half, composition=own) for half, own in pairs])
    for memory in _COMPONENT_MEMORIES:
        state = state.redrawn(search=False, sort=not memory)
        state = state.refitted(state.local_deviations, memory)
    return state


def settle(task: Task) -> Refinement:
    """Learn the conditions and poses under a known difference, and leave its shape alone."""
    coarse = _settled(_initialised(task), lambda state: state.redrawn(search=True))

    def in_the_fine_band(state: Refinement) -> Refinement:
        search = state.snr < STRONG and state.searches_past(coarse.prior.grid.limit)
        return state.redrawn(search=search, thorough=True, sort=True)

    return _settled(_widened(coarse), in_the_fine_band)


def _settled(state: Refinement, redrawn: Callable[[Refinement], Refinement]) -> Refinement:
    for number in range(_SETTLING_ROUNDS):
        state = redrawn(state).refitted(None)
        if number and state.snr > STRONG:
            break
    return state


def _initialised(task: Task) -> Refinement:
    fine, body, ids = task.reader.grid, task.body, task.particles.ids()
    indices = shuffled_halves(ids, task.particles.half_sets)
    coarse = alignment_resolution_angstrom(body.density, body.radius_angstrom, len(task.group))
    grid = fine.narrowed(min(fine.width_angstrom / coarse, MOST_COARSE * fine.limit))

    def initial_halves(reader: Reader) -> list[HalfSet]:
        return list(threaded_map(lambda index: initial_half(reader, index), (0, 1)))

    def initial_half(reader: Reader, index: int) -> HalfSet:
        images = reader(task.particles[indices[index][:_FIRST_IMAGES]])
        power_range = PowerRange.typical(images) if task.reject_outliers else PowerRange()
        model = initial_model(images[power_range.admits(images)], fine, grid, body)
        model = attrs.evolve(
            model.with_imaging(magnification=task.magnification),
            background=Background(is_dense=task.is_dense),
        )
        start = grid.density(task.starts[index]) if task.starts else np.zeros_like(model.homolog)
        return HalfSet(images=images, power_range=power_range, model=model, difference=start)

    halves = initial_halves(task.reader)
    if not task.signs_are_known:
        first, rng = halves[0], np.random.default_rng(0)
        sampler = first.sampler().searching(first.images, first.radius, task.group, rng)
        reader = with_signs(task.reader, task.particles[np.concatenate(indices)], sampler)
        if reader.groups or reader.dark != task.reader.dark:
            task, halves = attrs.evolve(task, reader=reader), initial_halves(reader)
    model = halves[0].model
    return Refinement(
        task=task,
        ids=ids,
        indices=indices,
        halves=halves,
        prior=task.prior(model),
        orientations=related_orientations(model, task.group),
    )


def _first_rounds(state: Refinement) -> Refinement:
    """Find poses under the start, fit the model to the homolog, then let a difference appear."""
    state = state.redrawn(search=True).refitted(None)
    state = state.each(lambda half: attrs.evolve(half, difference=0 * half.difference))
    for _ in range(_HOMOLOG_ROUNDS):
        state = state.redrawn(search=False).refitted(None)
    anywhere = state.prior.first_deviations()
    state = state.redrawn(search=True).refitted(lambda _: anywhere)
    for _ in range(_GROWING_ROUNDS):
        state = state.advanced(search=not (state.task.starts and state.snr > STRONG))
    return state


def _coarse_rounds(state: Refinement, tick: Callable[[], object]) -> Refinement:
    """Go on until a round that searches changes nothing."""
    for number in range(_COARSE_ROUNDS):
        search = number % 2 == 1
        if not search:
            state = state.one_sided() or state
        state = state.advanced(search=search)
        tick()
        if state.agreed[-1] > _REPLACED or (search and state.is_settled and not state.one_sided()):
            break
    return state


def _grown(state: Refinement, occupancy: float = 1.0) -> Refinement:
    """Add images, the more the fainter they are."""
    task = state.task
    copies = min(len(task.group), _MOST_COPIES)
    wanted = _ENOUGH_SNR / (2 * max(state.snr, 1) * copies * occupancy)
    count = min(int(np.ceil(wanted / CHUNK)) * CHUNK, MOST_IMAGES)

    def grow(index: int) -> HalfSet:
        half = state.halves[index]
        more = state.indices[index][len(half.images) : count]
        if not len(more):
            return half
        return attrs.evolve(
            half, images=Images.joined([half.images, task.reader(task.particles[more])])
        )

    halves = [grow(index) for index in (0, 1)]
    if all(len(half.images) == len(half.draws) for half in halves):
        return state
    return state.with_halves(halves).advanced(search=False)


def _widened(state: Refinement) -> Refinement:
    """Move to the fine band, and add it up with poses that have not seen it.

    The envelope is not fitted to that sum. It would take the poses' errors for the images' own
    fall-off, and the poses would then never use the detail that mends them.
    """
    task = state.task
    return state.on(task.reader.grid).each(lambda half: half.backprojected(task.group))


def _with_control(free_band: FreeBand, state: Refinement) -> FreeBand:
    """Add the `homolog_z` that this sample would give, if it showed the homolog."""
    task, fine = state.task, state.task.reader.grid
    free = is_free(fine.radii, state.prior.grid.limit)
    snr = task.snr(state.prior.grid.band.resolution_angstrom)
    # Close neighbours fill the rim too, so there the picks' own detail cannot be measured.
    most = np.inf if task.is_dense else sum(shown_snr(h, fine, free) for h in state.halves) / 2
    each = threaded_map(lambda h: control_z(h, fine, free, task.group, snr, most), state.halves)
    has_detail = free_band.shows_shape or bool(most > LEAST_FREE_SNR)
    return attrs.evolve(free_band, expected_z=sum(each) / 2**0.5, has_detail=has_detail)


def _fine_rounds(state: Refinement, coarse_limit: float, tick: Callable[[], object]) -> Refinement:
    thorough = state.searches_past(coarse_limit)
    for number in range(_FINE_ROUNDS):
        search = number < _FINE_SEARCHES and state.snr < STRONG
        state = state.redrawn(search=search, thorough=thorough, sort=number <= _BURN_IN)
        memory, fits = _MEMORY if number >= _BURN_IN else 0.0, 1 if number else _FIRST_FINE_FITS
        state = state.refitted(state.local_deviations, memory, fits)
        tick()
        if state.is_settled and (number + 1 >= _LEAST_FINE_ROUNDS or state.snr > STRONG):
            break
    return state
