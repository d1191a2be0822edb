"""A pose graph's map."""

from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

from ..gallery.poses import PoseGraph


def draw_map(figure: Any, place: Any, graph: PoseGraph, x: Vector, title: str) -> None:
    axes = figure.add_subplot(place, projection="3d" if graph.dimension == 3 else None)
    positions = graph.poses(x)[:, : graph.dimension]
    successive = np.abs(graph.edges[:, 0] - graph.edges[:, 1]) == 1
    width = float(np.clip(30 / np.sqrt(len(graph.edges)), 0.3, 1.5))
    for chosen, colour, label in ((~successive, "C1", "loop closures"), (successive, "C0", "odometry")):
        # One line with gaps draws far faster than a line for each edge.
        segments = np.insert(positions[graph.edges[chosen]], 2, np.nan, axis=1)
        axes.plot(*segments.reshape(-1, graph.dimension).T, color=colour, linewidth=width, label=label)
    axes.plot(*positions[graph.fixed].T, "k^", markersize=5, label="fixed")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title(f"{title}: cost {0.5 * np.square(graph.residuals(x)).sum():.6g}")
    if not figure.legends:
        for line in figure.legend(loc="outside lower left", ncols=3, frameon=False).get_lines():
            line.set_linewidth(2)
