"""Algebra on blocks and small summaries. Knows NumPy and SciPy only."""
