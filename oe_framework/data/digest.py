"""Noticing that a set of particles is no longer the one that a run saw."""

import hashlib

import attrs
import numpy as np

from oe_framework.data.particles import Particles

_IMAGES = 32  # Spread through the set, so that a new extraction or a replaced stack shows.


def digest(particles: Particles) -> str:
    """Return a hash of all the metadata and a few images. Moving or copying the files keeps it."""
    optics = () if particles.ctf is None else attrs.astuple(particles.ctf)
    sizes = particles.boxes, particles.pixel_sizes_angstrom
    result = hashlib.sha256()
    for values in (particles.numbers, *sizes, particles.origins_angstrom, *optics):
        result.update(np.asarray(values, "<f4").tobytes())
    for index in np.unique(np.linspace(0, len(particles) - 1, _IMAGES).astype(int)):
        result.update(particles[index].images().astype("<f4").tobytes())
    return result.hexdigest()[:32]


def signature(particles: Particles, *settings: object) -> str:
    """Return a hash of the particles, their very files and some settings, for a checkpoint."""
    result = hashlib.sha256(particles.source.identity())
    optics = () if particles.ctf is None else attrs.astuple(particles.ctf)
    rows = particles.rows, particles.numbers, particles.half_sets
    places = particles.pixel_sizes_angstrom, particles.origins_angstrom
    for each in (*rows, *places, *optics, particles.ctf_state, *settings):
        result.update(each.tobytes() if isinstance(each, np.ndarray) else repr(each).encode())
    return result.hexdigest()
