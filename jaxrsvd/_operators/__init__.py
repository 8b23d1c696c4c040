"""How a matrix multiplies a block. No other layer knows storage formats."""
