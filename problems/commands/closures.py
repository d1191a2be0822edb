"""Adding false loop closures to a pose graph and rejecting them, for `solve` and `race`."""

import argparse
import math
from typing import Any

import numpy as np
from scipy.special import chdtri

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ..gallery.poses import PoseGraph

CONFIDENCE = 0.99  # that a true closure is kept, if its information is right; GTSAM's GNC has the same


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--false-closures",
        type=float,
        metavar="SHARE",
        help="add this many random loop closures for each true one of pose-graph",
    )
    add("--seed", type=int, help="the seed of the false closures (default: 0)")


def requested(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `with_false_closures`, or none."""
    if arguments.false_closures is None:
        if arguments.seed is not None:
            raise ValueError("--seed chooses the false closures. Give --false-closures too.")
        return {}
    if arguments.name != "pose-graph":
        raise ValueError("--false-closures is for pose-graph only.")
    return {"share": arguments.false_closures, "seed": arguments.seed or 0}


def loss(graph: PoseGraph) -> its.Loss:
    scale = math.sqrt(chdtri(graph.edge_size, 1 - CONFIDENCE))
    return its.Loss("truncated", scale, rows=graph.closure_rows, block=graph.edge_size, graduated=True)


def rejected(graph: PoseGraph, weights: Vector) -> Any:
    """A mask over the edges, from the weights of the residuals."""
    return weights[:: graph.edge_size][: len(graph.edges)] < 0.5


def counts(clean: PoseGraph, rejected: Any) -> dict[str, int]:
    """The edges beyond those of the clean graph are the false ones."""
    false = rejected[len(clean.edges) :]
    return {"rejected_closures": int(rejected.sum()), "rejected_false_closures": int(false.sum())}


def truncated_cost(graph: PoseGraph, x: Vector) -> float:
    squares = np.square(graph.residuals(x))
    of_closures = squares[graph.closure_rows].reshape(-1, graph.edge_size).sum(axis=1)
    return 0.5 * float(squares[~graph.closure_rows].sum() + of_closures.clip(0, loss(graph).scale ** 2).sum())
