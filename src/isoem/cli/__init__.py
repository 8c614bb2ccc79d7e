"""The commands: options in, one library call, errors to exit codes.

`isoem` and `dgeem` are the two programs, and take some of their commands from `simulate` and `evaluate`. `common` has
the options and steps that commands share, and `running` handles errors and signals.

A command's docstring is its help. Commands import numpy, numba and pysam only once they run, to keep `--help` quick.
"""
