"""Connecting to a scheduler, and checking that its cluster is fit to run daskrp."""
