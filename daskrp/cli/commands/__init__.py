"""The commands: their options, their help, and the calls that they stand for."""
