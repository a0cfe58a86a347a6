"""Sketch objects, which keep the sums of a one-pass sketch between updates, and the store that shares one."""
