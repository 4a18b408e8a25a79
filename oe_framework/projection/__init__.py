"""Central slices and their insertion, and the global and local search for poses.

Nothing here knows of homologs. Lengths are in widths of the box, and frequencies in cycles across
it. Numba is imported with these modules, so a run that needs no poses never loads it.
"""
