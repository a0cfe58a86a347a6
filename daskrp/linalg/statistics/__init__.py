"""Means and least-squares fits along the samples of a block, and its anomalies."""
