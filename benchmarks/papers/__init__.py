"""The experiments of the projection papers, run on daskrp's public API."""
