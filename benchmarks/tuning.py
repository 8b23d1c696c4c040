"""Set each peer to the least work that reaches our accuracy."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import solvers
from benchmarks.race import Call, Contender, Rules

OVERSAMPLE = 10
NEGLIGIBLE_ERROR = 1e-4
SEEDS = (1, 2, 3)
_ITERATIONS = [{"iterations": q, "oversample": OVERSAMPLE} for q in range(41)]

# Each peer's solver, and its settings from the cheapest up.
LADDERS: dict[str, tuple[Any, list[dict]]] = {
    "scikit-learn": (solvers.scikit_learn, _ITERATIONS),
    "torch": (solvers.pytorch, _ITERATIONS),
    "fbpca": (solvers.facebook_pca, _ITERATIONS),
    "scipy": (solvers.propack, [{"tol": 10 ** (-j / 2)} for j in range(1, 9)]),
}


def tuned_peers(
    peers: Iterable[str], A: Any, rank: int, ours: Contender, rules: Rules
) -> list[Contender]:
    """Return the admitted peers, each at its first setting that is as accurate as `ours`.

    A peer that never is gets its last setting. One that cannot run gets its first, so
    that the race reports why.
    """

    def error(call: Call) -> float:
        return float(np.median([ours.error(call(seed)) for seed in SEEDS]))

    goal, contenders = max(error(ours.prepare()), NEGLIGIBLE_ERROR), []
    for peer in peers:
        if rules.peers is not None and peer not in rules.peers:
            continue
        solver, ladder = LADDERS[peer]
        for setting in ladder:
            prepare = partial(solver, A, rank, **setting)
            try:
                call = prepare()
                # One seed rules out most settings, at a third of the cost.
                if ours.error(call(0)) <= 3 * goal and error(call) <= goal:
                    break
            except Exception:
                break
        option, value = next(iter(setting.items()))
        contenders.append(
            Contender(f"{peer}, {option} {value:.2g}", prepare, ours.error, peer)
        )
    return contenders
