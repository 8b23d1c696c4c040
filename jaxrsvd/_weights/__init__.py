"""The weights of a model, for `nn` and `optim`: which to factor, and along which axes."""

from jaxrsvd._weights.choice import (
    WeightInputs as WeightInputs,  # Pickles look for it here.
)
