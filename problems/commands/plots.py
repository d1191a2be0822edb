"""Figures, drawn without pyplot, so that no display is needed and no global state changes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from itrace_sparse.extras import require

from ..gallery.mesh import MeshPicture
from .mesh_plots import draw_mesh


def new_figure(path: Path) -> Any:
    """An empty figure. Call this before the work, so that a bad path or a missing package shows at once."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot draw {path}: its name must end in one of .{', .'.join(formats)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: choose a file in a folder that exists and is writable.")
    return figure


def draw_solve(figure: Any, title: str, problem: Any, result: Any) -> None:
    figure.set_size_inches(10, 4.2)
    figure.suptitle(title)
    left, right = figure.subplots(1, 2)
    picture = problem.picture(result.x)
    if isinstance(picture, MeshPicture):
        place = left.get_subplotspec()
        left.remove()
        left = draw_mesh(figure, place, picture)
    elif isinstance(picture, tuple):  # data and a fit to them
        left.plot(picture[0], picture[1], ".", picture[0], picture[2], "x")
        left.legend(["data", "fit"])
    else:
        figure.colorbar(left.imshow(picture.T, origin="lower", extent=(0, 1, 0, 1)), ax=left)
    left.set_title("solution")
    history = result.history
    optimality = np.where(history["optimality"] > 0, history["optimality"], np.nan)
    counts, unit = (
        (history["nhev"], "Hessian products") if result.nhev else (history["nfev"], "function values")
    )
    right.semilogy(counts, optimality, "o-")
    right.set(title="convergence, a dot per iteration", xlabel=unit, ylabel="gradient norm")
    right.grid(alpha=0.3)
