"""What the front doors do, stage by stage: reconstruct, assign and compare."""
