"""What the attributes and the library of a stored variable mean for reading it."""
