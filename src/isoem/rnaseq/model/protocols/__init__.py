"""The kinds of library, one module each.

To add a protocol, write a subclass of `interface.LibraryModel` in a new file here, and let `choice.py` pick it.
docs/architecture.md lists the steps.
"""
