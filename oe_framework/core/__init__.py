"""Volumes, particles, optics, symmetry and harmonics: what every other part stands on."""
