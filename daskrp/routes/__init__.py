"""The algorithms among which a plan chooses, and what each of them costs."""
