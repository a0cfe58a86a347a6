"""One file for each command: its options, its help, and the call that it stands for."""
