"""The command line: a thin layer of file handling over the public API."""
