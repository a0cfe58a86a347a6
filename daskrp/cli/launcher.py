"""What the installed `daskrp` script calls first.

Importing any module of daskrp imports the whole library, which takes seconds. So a wheel has this file
outside the package, as `_daskrp_launcher`, where it runs before that.
"""

import signal


def main() -> None:
    """Run the command. Until it has started there is nothing to clean up, so Ctrl-C just ends the process."""
    before = signal.getsignal(signal.SIGINT)
    if before is signal.default_int_handler:  # and not ignored, as in a shell's background job
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from daskrp import cli

    signal.signal(signal.SIGINT, before)
    cli.main()
