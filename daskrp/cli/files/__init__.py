"""From the files on a command line to lazy, labelled arrays."""
