"""From paths, URLs and patterns to lazy, labelled arrays. `inputs.Inputs` is the way in.

A module of `formats` lists a file's arrays, and `datafile` decodes them. `series` joins those of several
files, `selection` finds the part that is wanted, and `chunking` makes the tasks that read it. Nothing is
imported here, since a worker needs only its own format.
"""
