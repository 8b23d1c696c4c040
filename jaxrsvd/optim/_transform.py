"""The optax transformation: when to refresh, and what the inner optimizer sees."""

import collections
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import auto_axes

from jaxrsvd import Finder
from jaxrsvd._checks import check_flag, check_integer, check_keyword_key, check_strategy
from jaxrsvd._jax.modules import list_leaves
from jaxrsvd._jax.serialization import serializable
from jaxrsvd._jax.transfer import snapshot
from jaxrsvd._weights.choice import (
    Calibration,
    Rank,
    Weight,
    Where,
    choose,
    list_weights,
    nothing_chosen,
    path_of,
)
from jaxrsvd._weights.layout import Axes, Layout
from jaxrsvd.optim._groups import groups
from jaxrsvd.optim._inner_state import Change, moved_state, weight_like
from jaxrsvd.optim._subspace import (
    empty_basis,
    lift,
    project,
    refreshed,
    residual_step,
    short_side_first,
    usable_sizes,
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

    def chosen(self) -> dict[str, tuple[int, ...]]:
        """Return the path of each weight that is projected, and the shape of its basis."""
        return {path_of(Q): Q.value.shape for Q in list_leaves(self.bases)}


def project_low_rank(
    inner: optax.GradientTransformation,
    *,
    key: Array,
    rank: Rank,
    update_every: int,
    where: Where | None = None,
    calibration: Calibration | None = None,
    axes: Axes = None,
    finder: Finder | None = None,
    only_if_smaller: bool = True,
    residual: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Run `inner` in the leading subspace of each matrix's gradient, as GaLore does.

    For a weight W with gradient G and no more rows than columns, Q holds the leading left
    singular vectors of a recent G. `inner` sees the gradient QᴴG and the parameter QᴴW,
    and Q times its result is the update. Tall weights are treated as their transposes, and
    each of a stack of layers has its own Q. Leaves that are not chosen, that have a side
    of at most `rank`, or whose state would not shrink, reach `inner` unchanged, as do extra
    arguments.

    When Q changes to Q', each array that `inner` keeps in the shape of QᴴG moves with it.
    With C = Q'ᴴQ, a signed array M, such as a first moment, becomes CM. In a non-negative
    one, such as a second moment, row i becomes a mean of the old rows: row j has weight
    |Cᵢⱼ|², and the weight left over is spread evenly. All other state stays as it is.

    Args:
        inner: Any optax transformation. Weight decay in it acts only within the subspace.
        key: A PRNG key, from which each refresh derives its own.
        rank: The number of columns of Q, or a function as in `nn.compress`.
        update_every: The period of the refreshes, which start at the first step. A refresh
            that meets a zero or non-finite gradient waits for the next usable gradient.
        where: Chooses weights by path and shape, as in `nn.compress`. By default the
            kernels, and no table, bias or norm scale.
        calibration: The result of `nn.calibrate`, which gives the weights and their axes.
        axes: Which axes of a weight form its matrix, as in `nn.compress`.
        finder: The method of a refresh, for `svd`. By default two steps from the old
            basis, which compile much faster: subspace iteration, or on a GPU or TPU
            `ChebyshevIteration`.
        only_if_smaller: Whether to leave out a weight if Q takes more numbers than it saves
            in the arrays that `inner` keeps in the weight's shape.
        residual: Also step along G - QQᴴG, as Fira does. Each column is scaled by the
            length of its step over that of its gradient, both within the subspace.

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
        check_keyword_key(key),
        rank
        if callable(rank)
        else check_integer(_check_static(rank, "rank"), "rank", 1),
        update_every,
        where,
        calibration,
        _check_static(axes, "axes"),
        finder,
        check_flag(only_if_smaller, "only_if_smaller"),
        check_flag(residual, "residual"),
    )
    return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # type: ignore[arg-type]


class _Projected(NamedTuple):
    """The optimizer. Its methods keep bases and layouts in dictionaries by key path."""

    inner: optax.GradientTransformationExtraArgs
    key: Array
    rank: Rank
    update_every: Any
    where: Where | None
    calibration: Calibration | None
    axes: Axes
    finder: Finder | None
    only_if_smaller: bool
    residual: bool

    def init(self, params: optax.Params) -> ProjectLowRankState:
        count = jnp.zeros((), jnp.int32)
        if _is_placeholder(params):  # Tell optax that bases are not parameter-shaped.
            return ProjectLowRankState(count, count, count, self.inner.init(params))
        params = snapshot(params)
        weights = self._chosen(params)
        layouts = {path: weight.layout for path, weight in weights.items()}
        bases = {
            path: empty_basis(weight.value, weight.layout, weight.rank or 0)
            for path, weight in weights.items()
        }
        overdue = {
            path: jnp.ones_like(Q.sum((-2, -1)), bool) for path, Q in bases.items()
        }
        inner_state = self.inner.init(_project(params, bases, layouts))
        bases, overdue = (_map_paths(part.get, params) for part in (bases, overdue))
        return ProjectLowRankState(count, bases, overdue, inner_state)

    def update(
        self,
        updates: optax.Updates,
        state: ProjectLowRankState,
        params: optax.Params | None = None,
        **extra: Any,
    ) -> tuple[optax.Updates, ProjectLowRankState]:
        updates, state, params = snapshot((updates, state, params))
        # Prefer `params`: layouts depend on nearby leaves, and gradients may be None.
        layouts = self._layouts(updates if params is None else params, state)
        gradients = _by_path(updates)
        pairs = {
            path: (gradients[path], Q)
            for path, Q in _by_path(state.bases).items()
            if path in gradients
        }
        path_groups = list(groups(pairs, layouts))
        refresh = functools.partial(self._refresh, layouts, path_groups, extra)
        state = _keeping_shardings(refresh, state, updates, params)
        bases = _by_path(state.bases)
        small = _project(updates, bases, layouts)
        rest = state.inner_state, _project(params, bases, layouts)
        steps, inner_state = self.inner.update(small, *rest, **extra)
        if self.residual:
            # Try -G too, to learn whether `inner` flips the sign as a learning rate does.
            opposite = self.inner.update(
                jax.tree.map(jnp.negative, small), *rest, **extra
            )
            small, opposite = _by_path(small), _by_path(opposite[0])

        def lifted(path: tuple, step: Array) -> Array:
            if path not in bases or path not in gradients:
                return step
            G, Q, layout = gradients[path], bases[path], layouts[path]
            inside = lift(step, Q, layout, G)
            if not self.residual:
                return inside
            outside = residual_step(G, Q, small[path], step, opposite[path], layout)
            return inside + outside.astype(inside.dtype)

        count = jnp.asarray(optax.safe_increment(state.count))
        state = state._replace(count=count, inner_state=inner_state)
        return jax.tree.map_with_path(lifted, steps), state

    def _refresh(
        self,
        layouts: dict[tuple, Layout],
        path_groups: list[list[tuple]],
        extra: dict,
        state: ProjectLowRankState,
        updates: Any,
        params: Any,
    ) -> ProjectLowRankState:
        """Refresh each due basis with a usable gradient, and move the inner state to it."""
        old, overdue, gradients = map(_by_path, (state.bases, state.overdue, updates))
        scheduled = state.count % self.update_every == 0
        overdue = {path: flags | scheduled for path, flags in overdue.items()}
        step_key, changes = jax.random.fold_in(self.key, state.count), {}
        for paths in path_groups:
            layout = layouts[paths[0]]
            group = (
                [part[path] for path in paths] for part in (gradients, old, overdue)
            )
            found = _refresh_group(step_key, layout, self.finder, *group)
            for path, Q, ready in zip(paths, *found, strict=True):
                changes[path] = Change(layout, old[path], Q, ready)
                overdue[path] ^= ready
        new = old | {path: change.new for path, change in changes.items()}

        def move() -> optax.OptState:
            point = optax.tree.zeros_like(updates) if params is None else params
            before, after = (_project(point, bases, layouts) for bases in (old, new))
            return moved_state(
                self.inner, state.inner_state, changes, before, after, extra
            )

        moved = [change.moved for change in changes.values()]
        inner_state = _when(moved, move, state.inner_state)
        bases, overdue = (_map_paths(part.get, state.bases) for part in (new, overdue))
        return ProjectLowRankState(state.count, bases, overdue, inner_state)

    def _chosen(self, params: Any) -> dict[tuple, Weight]:
        """Return the weights that get a basis."""
        weights = self._weights(params, self.rank, self.where)
        counts: collections.Counter = collections.Counter()
        if self.only_if_smaller:
            shapes = {path: weight.shape for path, weight in weights.items()}
            for _, path, X in weight_like(
                jax.eval_shape(self.inner.init, params), shapes
            ):
                counts[path] += X.size // math.prod(shapes[path])

        def is_worthwhile(copies: int, rank: int, m: int, n: int) -> bool:
            """Tell whether Q is smaller than what it saves in `copies` state arrays."""
            return m > rank and (not copies or copies * (m - rank) * n > m * rank)

        chosen = {
            path: W
            for path, W in weights.items()
            if is_worthwhile(counts[path], W.rank or 0, *W.layout.matrix_shape[-2:])
        }
        if not chosen:
            warnings.warn(
                "No weight is projected: each was left out, or is too small for its rank. "
                + nothing_chosen(list_weights(params, None)),
                stacklevel=3,
            )
        return chosen

    def _weights(self, tree: Any, rank: Any, where: Any) -> dict[tuple, Weight]:
        keys = list(_by_path(tree))
        weights = choose(
            list_weights(tree, None), rank, where, self.axes, self.calibration
        )
        return {
            keys[W.place]: W._replace(layout=short_side_first(W.layout))
            for W in weights
            if W.chosen
        }

    def _layouts(self, tree: Any, state: ProjectLowRankState) -> dict[tuple, Layout]:
        """Return the layout of each weight that has a basis in the state."""
        bases = state.chosen()
        weights = self._weights(tree, None, lambda path, _: path in bases)
        for W in weights.values():
            if (shape := bases[W.path])[:-1] != W.layout.matrix_shape[:-1]:
                raise ValueError(
                    f"The state has a basis of shape {shape} for {W.path!r}, which was "
                    "made for other axes. To resume a state of jaxrsvd 0.1, pass "
                    "`where=lambda *_: True, axes=((-2,), (-1,))`."
                )
        return {path: weight.layout for path, weight in weights.items()}


def _project(tree: Any, bases: dict[tuple, Array], layouts: dict[tuple, Layout]) -> Any:
    def projected(path: tuple, W: Array) -> Array:
        return project(W, bases[path], layouts[path]) if path in bases else W

    return jax.tree.map_with_path(projected, tree)


def _refresh_group(
    key: Array,
    layout: Layout,
    finder: Finder | None,
    gradients: list[Array],
    bases: list[Array],
    due: list[Array],
) -> tuple[list[Array], list[Array]]:
    """Return the bases of a group of weights, and which of their matrices have a new one.

    A weight whose gradient stays zero is due for a refresh at every step. So that it does
    not slow the whole group, only the gradients of the weights that are due are read.
    """

    def size_if_due(G: Array, due: Array) -> Array:
        zeros = jnp.zeros_like(due, jnp.finfo(G.dtype).dtype)
        return _when([due], lambda: usable_sizes(G, due, layout), zeros)

    def if_usable() -> tuple[list[Array], list[Array]]:
        sizes = list(map(size_if_due, gradients, due))
        ready = [size > 0 for size in sizes]
        find = functools.partial(refreshed, layout=layout, finder=finder)
        return _when(ready, lambda: find(key, gradients, bases, sizes), bases), ready

    return _when(due, if_usable, (bases, due))


def _when(flags: list[Array], compute: Callable[[], Any], otherwise: Any) -> Any:
    """Return `compute()` if any flag is set, and run it only then."""
    needed = jnp.array([flag.any() for flag in flags], bool).any()
    if isinstance(needed, jax.core.Tracer):
        return lax.cond(needed, compute, lambda: otherwise)
    return compute() if needed else otherwise  # An eager `cond` compiles at every call.


def _keeping_shardings(function: Callable, state: Any, *others: Any) -> Any:
    """Return `function(state, *others)`, with the result sharded like `state`."""
    meshes = (jax.typeof(X).sharding.mesh for X in jax.tree.leaves(state))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(state, *others)
    specs = jax.tree.map(lambda X: jax.typeof(X).sharding.spec, state)
    with jax.sharding.use_abstract_mesh(mesh):
        run = auto_axes(function, axes=mesh.explicit_axes)
        return run(state, *others, out_sharding=specs)


def _by_path(tree: Any) -> dict[tuple, Any]:
    return dict(jax.tree.leaves_with_path(tree))


def _map_paths(function: Callable[[tuple], Any], tree: Any) -> Any:
    return jax.tree.map_with_path(lambda path, _: function(path), tree)


def _is_placeholder(params: Any) -> bool:
    """Tell whether `params` is the placeholder that `optax.tree_map_params` passes."""
    return type(params).__module__.startswith("optax.tree_utils")


def _check_static(value: Any, name: str) -> Any:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets shapes, so it must be static, but it is traced. List it in "
            "`static_args` of `optax.inject_hyperparams`, or `static_argnames` of `jit`."
        )
    return value
