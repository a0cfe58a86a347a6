"""Files for other programs, which `save` does not write, and putting any output in place whole."""
