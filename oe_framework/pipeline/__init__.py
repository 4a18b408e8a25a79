"""The stages of a run. `run.py` has them in order, and `Reconstructor` is their public face."""
