"""One module for each binary format. Its `read` lists the arrays of a file, which stay in it."""
