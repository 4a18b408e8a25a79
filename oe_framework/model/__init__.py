"""The one model that both likelihoods fit: a structure, a prior on it, and its held-out test."""
