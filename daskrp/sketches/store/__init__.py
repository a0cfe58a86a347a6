"""The store to which many jobs add parts of one sketch."""
