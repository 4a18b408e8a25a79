"""Stochastic EM over poses: which rounds are made, from coarse to fine, and when they stop."""

from collections.abc import Callable

import attrs
import numpy as np

from oe_framework.maths.arrays import single
from oe_framework.projection.images import CHUNK, Images, PowerRange, shuffled_halves
from oe_framework.refinement.forward import density_unit, initial_model, telling_angstrom
from oe_framework.refinement.free_band import is_free, look_past, rehearsed_z
from oe_framework.refinement.half_set import STRONG, HalfSet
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
            free_band = attrs.evolve(free_band, expected_z=_rehearsed(coarse))
        state = attrs.evolve(state, free_band=free_band)
        if free_band.shows_homolog:
            return _fine_rounds(state, limit, bar.update)
        return state.each(lambda half: half.refitted(None).refitted(state.local_deviations))


def settle(task: Task) -> Refinement:
    """Learn the conditions and the occupancy of a known difference, and leave its shape alone."""
    coarse = _settled(_initialised(task), lambda state: state.redrawn(search=True))

    def in_the_fine_band(state: Refinement) -> Refinement:
        search = state.snr < STRONG and state.searches_past(coarse.prior.grid.limit)
        return state.redrawn(search=search, thorough=True, sort=True)

    return _settled(_widened(coarse), in_the_fine_band)


def _settled(state: Refinement, redrawn: Callable[[Refinement], Refinement]) -> Refinement:
    for number in range(_SETTLING_ROUNDS):
        state = redrawn(state).refitted(None).with_states()
        if number and state.snr > STRONG:
            break
    return state


def _initialised(task: Task) -> Refinement:
    fine, indices = task.reader.grid, shuffled_halves(task.particles)
    coarse = telling_angstrom(task.homolog, task.radius_angstrom, len(task.group))
    grid = fine.narrowed(min(fine.width_angstrom / coarse, MOST_COARSE * fine.limit))
    unit = density_unit(task.homolog)
    homolog = attrs.evolve(task.homolog, data=single(task.homolog.data / unit))

    def initial_half(index: int) -> HalfSet:
        images = task.reader(task.particles[indices[index][:_FIRST_IMAGES]])
        power_range = PowerRange.typical(images) if task.reject_outliers else PowerRange()
        sound = images[power_range.admits(images)]
        model = initial_model(sound, fine, grid, homolog, task.radius_angstrom)
        model = attrs.evolve(model, magnification=task.magnification, is_dense=task.is_dense)
        start = np.zeros_like(model.homolog)
        if task.starts:
            start = grid.density(task.starts[index]) / unit
        return HalfSet(images=images, power_range=power_range, model=model, difference=start)

    halves = list(threaded_map(initial_half, (0, 1)))
    model = halves[0].model
    prior, orientations = task.prior(model), related_orientations(model, task.group)
    return Refinement(
        task=task, indices=indices, halves=halves, prior=prior, orientations=orientations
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
            state = state.one_sided() or state.with_states()
        state = state.advanced(search=search)
        tick()
        if state.agreed[-1] > _REPLACED or (search and state.is_settled and not state.one_sided()):
            break
    return state


def _grown(state: Refinement) -> Refinement:
    """Add images, the more the fainter they are."""
    task, occupancy = state.task, state.halves[0].occupancy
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


def _rehearsed(state: Refinement) -> float:
    """Return the `homolog_z` that this sample would give, if it showed the homolog."""
    task, fine = state.task, state.task.reader.grid
    free = is_free(fine.radii, state.prior.grid.limit)
    snr = task.snr(state.prior.grid.band.resolution_angstrom)
    each = threaded_map(lambda c: rehearsed_z(c, fine, free, task.group, snr), state.halves)
    return sum(each) / 2**0.5


def _fine_rounds(state: Refinement, coarse_limit: float, tick: Callable[[], object]) -> Refinement:
    thorough = state.searches_past(coarse_limit)
    for number in range(_FINE_ROUNDS):
        search = number < _FINE_SEARCHES and state.snr < STRONG
        if number == 1:
            state = state.with_states()
        state = state.redrawn(search=search, thorough=thorough, sort=number <= _BURN_IN)
        memory, fits = _MEMORY if number >= _BURN_IN else 0.0, 1 if number else _FIRST_FINE_FITS
        state = state.refitted(state.local_deviations, memory, fits)
        tick()
        if state.is_settled and (number + 1 >= _LEAST_FINE_ROUNDS or state.snr > STRONG):
            break
    return state
