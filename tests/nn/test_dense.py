import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxrsvd import LowRank, nn
from tests.support import DOUBLES, KEY, assert_close, gaussian, name


def test_factors_are_balanced_with_lecun_variance():
    params = nn.init_dense(KEY, 400, 100, 20, use_bias=False, dtype=jnp.bfloat16)
    (W,) = params.values()
    left, right = np.asarray(W.left, float), np.asarray(W.right, float)
    assert W.left.dtype == W.right.dtype == jnp.bfloat16
    assert np.var(left @ right) == pytest.approx(1 / 400, rel=0.1)
    assert np.linalg.norm(left) == pytest.approx(np.linalg.norm(right), rel=0.05)


@pytest.mark.parametrize("dtype", DOUBLES, ids=name)
@pytest.mark.slow(but=["float64"])
def test_the_layer_is_affine_and_differentiates(dtype):
    shapes = [(5, 2), (2, 4), (4,), (3, 2, 5)]
    left, right, bias, x = (gaussian(s, dtype, seed) for seed, s in enumerate(shapes))
    params = {"kernel": LowRank(left, right), "bias": bias}
    assert_close(nn.apply_dense(params, x), x @ left @ right + bias, 1e-14)
    assert_close(
        nn.apply_dense(nn.decompress(params), x), x @ left @ right + bias, 1e-14
    )
    check_grads(nn.apply_dense, (params, x), 2)


def test_mistakes_are_named():
    kernel, x = np.ones((3, 2)), np.ones(3)
    with pytest.raises(ValueError, match="between 1 and 2"):
        nn.init_dense(KEY, 3, 2, 3)
    with pytest.raises(TypeError, match="`dtype`"):
        nn.init_dense(KEY, 3, 2, 1, dtype=jnp.int32)
    with pytest.raises(TypeError, match="'kernel' and perhaps 'bias'"):
        nn.apply_dense({"kernel": kernel, "b": x}, x)
    with pytest.raises(ValueError, match="bias needs shape"):
        nn.apply_dense({"kernel": kernel, "bias": x[:1]}, x)
    with pytest.raises(ValueError, match="stack"):
        nn.apply_dense({"kernel": kernel[None]}, x)
    with pytest.raises(ValueError, match="last axis of length 3"):
        nn.apply_dense({"kernel": kernel}, x[:2])
