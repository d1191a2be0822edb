"""Figures, drawn without pyplot, so that no display is needed and no global state changes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from itrace_sparse.extras import require

from ..gallery.mesh import MeshPicture
from ..gallery.pde import GalleryProblem
from ..gallery.poses import PoseGraph
from .mesh_plots import draw_mesh
from .pose_plots import draw_map

_CONTACT = {"on the lower bound": "tab:blue", "free": "whitesmoke", "on the upper bound": "tab:red"}


def new_figure(path: Path) -> Any:
    """An empty figure. Call this before the work, so that a bad path or a missing package shows at once."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot draw {path}: its name must end in one of .{', .'.join(formats)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: choose a file in a folder that exists and is writable.")
    return figure


def has_contact(problem: Any, result: Any) -> bool:
    return getattr(problem, "bounds", None) is not None and "active_mask" in result


def draw_solve(figure: Any, title: str, problem: Any, result: Any, deviations: Any = None) -> None:
    figure.suptitle(title)
    extent = getattr(problem, "extent", (0, 1, 0, 1))
    if isinstance(problem, PoseGraph):
        figure.set_size_inches(14, 5)
        places = figure.add_gridspec(1, 3, width_ratios=(4, 4, 3))
        draw_map(figure, places[0], problem, problem.x0, "before")
        draw_map(figure, places[1], problem, result.x, "after", result.get("weights"))
        _draw_convergence(figure.add_subplot(places[2]), result)
    elif has_contact(problem, result):
        figure.set_size_inches(14.5, 4.2)
        left, middle, right = figure.subplots(1, 3)
        picture = problem.picture(result.x)
        _draw_picture(figure, left, picture, extent=extent)
        _draw_contact(figure, middle, result.active_mask.reshape(picture.shape), extent)
        _draw_convergence(right, result)
        right.set_ylabel("projected gradient norm")
    elif deviations is not None and isinstance(problem, GalleryProblem):
        figure.set_size_inches(14.5, 4.2)
        left, middle, right = figure.subplots(1, 3)
        _draw_picture(figure, left, problem.picture(result.x))
        _draw_picture(figure, middle, deviations.reshape(2 * [problem.model.grid.side]), "standard deviation")
        _draw_convergence(right, result)
    else:
        figure.set_size_inches(10, 4.2)
        left, right = figure.subplots(1, 2)
        _draw_picture(figure, left, problem.picture(result.x), extent=extent)
        _draw_convergence(right, result)


def _draw_picture(
    figure: Any, axes: Any, picture: Any, title: str = "solution", extent: Any = (0, 1, 0, 1)
) -> None:
    if isinstance(picture, MeshPicture):
        place = axes.get_subplotspec()
        axes.remove()
        axes = draw_mesh(figure, place, picture)
    elif isinstance(picture, tuple):  # data and a fit to them
        axes.plot(picture[0], picture[1], ".", picture[0], picture[2], "x")
        axes.legend(["data", "fit"])
    else:
        figure.colorbar(axes.imshow(picture.T, origin="lower", extent=extent), ax=axes)
    axes.set_title(title)


def _draw_contact(figure: Any, axes: Any, active_mask: Any, extent: Any) -> None:
    colours = require("matplotlib.colors", "plot", "Plotting").ListedColormap(list(_CONTACT.values()))
    image = axes.imshow(
        active_mask.T, colours, vmin=-1.5, vmax=1.5, origin="lower", extent=extent, interpolation="nearest"
    )
    figure.colorbar(image, ax=axes).set_ticks([-1, 0, 1], labels=list(_CONTACT), rotation=90, va="center")
    axes.set_title(f"contact set, {np.count_nonzero(active_mask) / active_mask.size:.0%} of the nodes")


def _draw_convergence(axes: Any, result: Any) -> None:
    history = result.history
    optimality = np.where(history["optimality"] > 0, history["optimality"], np.nan)
    counts, unit = (
        (history["nhev"], "Hessian products") if result.nhev else (history["nfev"], "function values")
    )
    axes.semilogy(counts, optimality, "o-")
    if "constr_violation" in history:
        axes.semilogy(counts, np.where((off := history["constr_violation"]) > 0, off, np.nan), "s-")
        axes.legend(["the Lagrangian's gradient", "violation"])
    axes.set(title="convergence, a dot per iteration", xlabel=unit, ylabel="gradient norm")
    axes.grid(alpha=0.3)
