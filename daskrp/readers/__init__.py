"""From paths, URLs and patterns to lazy, labelled arrays. `inputs.Inputs` is the way in.

Each format's module lists a file's arrays and, but for tables, reads no values. `datafile` decodes them, and
`series` joins those of several files. Nothing is imported here, since a worker needs only its own format.
"""
