"""The command line that the scripts share."""

import argparse
import sys


def parser_of(*positionals: str) -> argparse.ArgumentParser:
    """A parser whose help is the running script's docstring."""
    parser = argparse.ArgumentParser(
        description=sys.modules["__main__"].__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in positionals:
        parser.add_argument(name)
    return parser
