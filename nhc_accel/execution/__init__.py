"""The memory plan, and where batches run and rest."""
