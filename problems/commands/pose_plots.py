"""A pose graph's map."""

from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

from ..gallery.poses import PoseGraph
from . import closures


def draw_map(
    figure: Any, place: Any, graph: PoseGraph, x: Vector, title: str, weights: Vector | None = None
) -> None:
    """`weights` are those that a robust fit gave the residuals."""
    axes = figure.add_subplot(place, projection="3d" if graph.dimension == 3 else None)
    positions, squares = graph.poses(x)[:, : graph.dimension], np.square(graph.residuals(x))
    weights = np.ones(squares.size) if weights is None else weights
    rejected = closures.rejected(graph, weights)
    width = float(np.clip(30 / np.sqrt(len(graph.edges) + 1), 0.3, 1.5))
    for chosen, colour, opacity, label in (
        (rejected, "C3", 0.4, "rejected closures"),
        (graph.closures & ~rejected, "C1", 1.0, "loop closures"),
        (~graph.closures, "C0", 1.0, "odometry"),
    ):
        if chosen.any():  # one line with gaps draws far faster than a line for each edge
            points = np.insert(positions[graph.edges[chosen]], 2, np.nan, axis=1).reshape(-1, graph.dimension)
            axes.plot(*points.T, color=colour, alpha=opacity, linewidth=width, label=label)
    if graph.landmark_ids:
        axes.plot(*graph.landmarks(x).T, "C2*", markersize=4, label="landmarks")
    axes.plot(*positions[graph.fixed].T, "k^", markersize=5, label="fixed")
    axes.set_aspect("equal", adjustable="datalim")
    without = f", without {rejected.sum():,} rejected" if rejected.any() else ""
    axes.set_title(f"{title}: cost {0.5 * (weights * squares).sum():.6g}{without}")
    figure.legends.clear()  # only the last map has rejected closures
    legend = figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower left", ncols=5, frameon=False
    )
    for line in legend.get_lines():
        line.set_linewidth(2)
