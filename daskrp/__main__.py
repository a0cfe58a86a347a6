"""`python -m daskrp` is the `daskrp` command."""

from daskrp.cli import main

if __name__ == "__main__":
    main(prog_name="daskrp")
