"""Random test matrices and their fast application."""
