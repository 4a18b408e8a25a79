"""A run that stops after the pass. It imports none of the later stages, so it starts sooner."""

from oe_framework.covariance import Moments
from oe_framework.data.particles import Particles
from oe_framework.pipeline.flipping import settle_flipping
from oe_framework.pipeline.outcome import Runner
from oe_framework.pipeline.passing import pass_over
from oe_framework.pipeline.plan import Plan
from oe_framework.pipeline.reading import take_particles


def make_moments(plan: Plan, particles: Particles, part: tuple[int, int] | None) -> Moments:
    run = Runner()
    particles = run("particles", take_particles, plan, particles)
    data = run("particles", settle_flipping, plan, particles)
    return run("pass", pass_over, plan, data, part=part)
