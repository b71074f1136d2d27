"""The Python that runs the jobs."""

import shlex
import sys

# -P keeps the current folder off the search path, where a user's yaml.py would replace the library.
PYTHON = (sys.executable, "-P")


def quote_for_the_shell() -> None:
    """From the Snakefile. Snakemake puts `sys.executable` into commands as it is, so a space would fail every job.

    An ordinary path stays as it is.
    """
    sys.executable = shlex.quote(PYTHON[0])
