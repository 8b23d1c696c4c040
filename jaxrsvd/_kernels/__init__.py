"""Dense kernels on panels and small squares, with their derivative rules."""
