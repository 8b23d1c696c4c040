"""The optax transformation: when to refresh, and what the inner optimizer sees."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import auto_axes

from jaxrsvd import Finder
from jaxrsvd._api.checks import check_flag, check_integer, check_key, check_strategy
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd._operators.layout import Axes, Layout, path_name
from jaxrsvd.optim._inner_state import Change, is_float, mirrors, moved_state
from jaxrsvd.optim._subspace import (
    empty_basis,
    largest_entries,
    lift,
    project,
    refreshed,
    short_side_first,
)


@serializable
class ProjectLowRankState(NamedTuple):
    """The state of `project_low_rank`: arrays of numbers and booleans, and no key.

    Attributes:
        count: The number of steps taken.
        bases: For each leaf of shape (..., m, n), orthonormal columns of shape
            (..., min(m, n), rank), which are zero until its first refresh. None for a
            leaf that passes through.
        overdue: For each matrix, whether its refresh waits for a usable gradient.
        inner_state: The state of the inner optimizer.
    """

    count: Array  # type: ignore[assignment]  # Optax's name, though tuples have it too.
    bases: Any
    overdue: Any
    inner_state: optax.OptState


def project_low_rank(
    inner: optax.GradientTransformation,
    *,
    key: Array,
    rank: int,
    update_every: int,
    axes: Axes = None,
    finder: Finder | None = None,
    only_if_smaller: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Run `inner` in the leading subspace of each matrix's gradient, as GaLore does.

    For a weight W with gradient G and no more rows than columns, Q holds the leading left
    singular vectors of a recent G. `inner` sees the gradient QᴴG and the parameter QᴴW,
    and Q times its result is the update. Tall weights are treated as their transposes, and
    leading axes as a stack of matrices. Leaves with fewer than two axes, with a side of at
    most `rank`, or whose state would not shrink, reach `inner` unchanged, as do extra
    arguments.

    When Q changes to Q', each array that `inner` keeps in the shape of QᴴG moves with it.
    With C = Q'ᴴQ, a signed array M, such as a first moment, becomes CM. In a non-negative
    one, such as a second moment, row i becomes a mean of the old rows: row j has weight
    |Cᵢⱼ|², and the weight left over is spread evenly. All other state stays as it is.

    Args:
        inner: Any optax transformation. Weight decay in it acts only within the subspace.
        key: A PRNG key, from which each refresh derives its own.
        rank: The number of columns of Q.
        update_every: The period of the refreshes, which start at the first step. One that
            meets a zero or non-finite gradient waits for the next usable one.
        axes: Which axes of a weight form its matrix, as in `nn.compress`.
        finder: The method of a refresh, for `svd`. By default two steps of subspace
            iteration from the old basis, which compile much faster.
        only_if_smaller: Whether to leave out a weight if Q takes more numbers than it saves
            in the arrays that `inner` keeps in the weight's shape.

    Returns:
        A transformation whose state is a `ProjectLowRankState`.

    Examples:
        >>> import optax
        >>> optimizer = jaxrsvd.optim.project_low_rank(
        ...     optax.adam(1e-3), key=key, rank=4, update_every=200
        ... )
        >>> state = optimizer.init({"w": jnp.ones((64, 256)), "b": jnp.ones(256)})
        >>> jax.tree.map(jnp.shape, optax.tree.get(state, "mu"))
        {'b': (256,), 'w': (4, 256)}

    References:
        Zhao et al., GaLore: Memory-Efficient LLM Training by Gradient Low-Rank Projection,
        2024, arXiv 2403.03507.
    """
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            "`inner` must be an optax transformation, such as `optax.adam(1e-3)`, but got "
            f"{inner!r}."
        )
    if finder is not None:
        check_strategy(finder, Finder, "SubspaceIteration()")
    if not isinstance(update_every, jax.core.Tracer):
        update_every = check_integer(update_every, "update_every", 1)
    optimizer = _Projected(
        optax.with_extra_args_support(inner),
        _check_key(key),
        check_integer(_check_static(rank, "rank"), "rank", 1),
        update_every,
        _check_static(axes, "axes"),
        finder,
        check_flag(only_if_smaller, "only_if_smaller"),
    )
    return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # type: ignore[arg-type]


class _Projected(NamedTuple):
    """Inside, whatever belongs to the projected weights is a dictionary by their paths."""

    inner: optax.GradientTransformationExtraArgs
    key: Array
    rank: int
    update_every: Any
    axes: Axes
    finder: Finder | None
    only_if_smaller: bool

    def init(self, params: optax.Params) -> ProjectLowRankState:
        count = jnp.zeros((), jnp.int32)
        if _is_placeholder(params):  # A basis is not shaped like its weight.
            return ProjectLowRankState(count, count, count, self.inner.init(params))
        params = snapshot(params)
        weights = _by_path(params)
        bases = {
            path: empty_basis(weights[path], layout, self.rank)
            for path, layout in self._chosen(params).items()
        }
        overdue = {
            path: jnp.ones_like(Q.sum((-2, -1)), bool) for path, Q in bases.items()
        }
        inner_state = self.inner.init(self._project(params, bases))
        bases, overdue = (_map(it.get, params) for it in (bases, overdue))
        return ProjectLowRankState(count, bases, overdue, inner_state)

    def update(
        self,
        updates: optax.Updates,
        state: ProjectLowRankState,
        params: optax.Params | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, ProjectLowRankState]:
        updates, state, params = snapshot((updates, state, params))
        refresh = functools.partial(self._refresh, extra=extra)
        state = _keeping_shardings(refresh, state, updates, params)
        bases, gradients = _by_path(state.bases), _by_path(updates)
        steps, inner_state = self.inner.update(
            self._project(updates, bases),
            state.inner_state,
            self._project(params, bases),
            **extra,
        )

        def whole(path: tuple, step: Array) -> Array:
            if path not in bases or path not in gradients:
                return step
            G = gradients[path]
            return lift(step, bases[path], self._layout(path, G), G)

        count = jnp.asarray(optax.safe_increment(state.count))
        state = state._replace(count=count, inner_state=inner_state)
        return jax.tree.map_with_path(whole, steps), state

    def _refresh(
        self, state: ProjectLowRankState, updates: Any, params: Any, extra: dict
    ) -> ProjectLowRankState:
        """Find the bases that are due and have a usable gradient, and move the state."""
        old, overdue, gradients = map(_by_path, (state.bases, state.overdue, updates))
        scheduled = state.count % self.update_every == 0
        overdue = {path: it | scheduled for path, it in overdue.items()}
        step_key, changes = jax.random.fold_in(self.key, state.count), {}
        for path in filter(gradients.__contains__, old):
            G, Q = gradients[path], old[path]
            layout = self._layout(path, G)
            found = _find(step_key, G, Q, overdue[path], layout, self.finder)
            changes[path] = Change(layout, Q, *found)
            overdue[path] ^= changes[path].moved
        new = old | {path: change.new for path, change in changes.items()}

        def move() -> optax.OptState:
            point = optax.tree.zeros_like(updates) if params is None else params
            before, after = (self._project(point, it) for it in (old, new))
            return moved_state(
                self.inner, state.inner_state, changes, before, after, extra
            )

        moved = jnp.array([it.moved.any() for it in changes.values()], bool)
        inner_state = _when(moved, move, state.inner_state)
        bases, overdue = (_map(it.get, state.bases) for it in (new, overdue))
        return ProjectLowRankState(state.count, bases, overdue, inner_state)

    def _chosen(self, params: Any) -> dict[tuple, Layout]:
        """Return the layouts of the weights that get a basis."""
        layouts = {
            path: self._layout(path, W)
            for path, W in _by_path(params).items()
            if jnp.ndim(W) >= 2 and is_float(W)
        }
        mirrored: collections.Counter = collections.Counter()
        if self.only_if_smaller:
            shapes = {path: layout.shape for path, layout in layouts.items()}
            for _, path, X in mirrors(jax.eval_shape(self.inner.init, params), shapes):
                mirrored[path] += X.size // math.prod(shapes[path])

        def is_worthwhile(copies: int, m: int, n: int) -> bool:
            saved = copies * (m - self.rank) * n
            return m > self.rank and (not copies or saved > m * self.rank)

        return {
            path: layout
            for path, layout in layouts.items()
            if is_worthwhile(mirrored[path], *layout.matrix_shape[-2:])
        }

    def _layout(self, path: tuple, W: Array) -> Layout:
        given = Layout.given(self.axes, path_name(path), W.shape)
        return short_side_first(given or Layout.plain(W.shape))

    def _project(self, tree: Any, bases: dict[tuple, Array]) -> Any:
        def small(path: tuple, W: Array) -> Array:
            return (
                project(W, bases[path], self._layout(path, W)) if path in bases else W
            )

        return jax.tree.map_with_path(small, tree)


def _find(
    key: Array, G: Array, Q: Array, due: Array, layout: Layout, finder: Finder | None
) -> tuple[Array, Array]:
    """Return a weight's bases, and which are new. Only a gradient that is due is read."""

    def if_usable() -> tuple[Array, Array]:
        sizes = largest_entries(G, layout)
        ready = due & (sizes > 0) & (sizes < jnp.inf)
        find = functools.partial(refreshed, key, G, Q, layout=layout, finder=finder)
        return _when(ready, lambda: find(jnp.where(ready, sizes, 0)), Q), ready

    return _when(due, if_usable, (Q, due))


def _when(flags: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Return `compute()` if any flag is set, and run it only then."""
    needed = flags.any()
    if isinstance(needed, jax.core.Tracer):
        return lax.cond(needed, compute, lambda: otherwise)
    return compute() if needed else otherwise  # An eager `cond` compiles at every call.


def _keeping_shardings(function: Callable, state: Any, *others: Any) -> Any:
    """Return `function(state, *others)`. The compiler lays out the work on a mesh."""
    meshes = (jax.typeof(it).sharding.mesh for it in jax.tree.leaves(state))
    mesh = next((it for it in meshes if it.explicit_axes), None)
    if mesh is None:
        return function(state, *others)
    specs = jax.tree.map(lambda it: jax.typeof(it).sharding.spec, state)
    with jax.sharding.use_abstract_mesh(mesh):
        run = auto_axes(function, axes=mesh.explicit_axes)
        return run(state, *others, out_sharding=specs)


def _by_path(tree: Any) -> dict[tuple, Any]:
    return dict(jax.tree.leaves_with_path(tree))


def _map(function: Callable[[tuple], Any], tree: Any) -> Any:
    return jax.tree.map_with_path(lambda path, _: function(path), tree)


def _is_placeholder(params: Any) -> bool:
    """Tell whether `optax.tree_map_params` asks which parts of the state are parameters."""
    return type(params).__module__.startswith("optax.tree_utils")


def _check_key(key: Any) -> Array:
    try:
        return check_key(key, "")
    except TypeError:  # Its advice to put the key first does not hold here.
        raise TypeError(
            f"`key` must be a PRNG key, as from `jax.random.key(seed)`, but got {key!r}."
        ) from None


def _check_static(value: Any, name: str) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets shapes, so it must be static, but it is traced. List it in "
            "`static_args` of `optax.inject_hyperparams`, or `static_argnames` of `jit`."
        )
    return value
