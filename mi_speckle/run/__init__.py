"""A plan's batches: in this process or on a cluster, with checkpoints and warnings."""
