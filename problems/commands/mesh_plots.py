"""Drawing a field on a mesh of triangles or tetrahedra."""

import itertools
from typing import Any

import numpy as np

from itrace_sparse.extras import require

from ..gallery.mesh import MeshPicture

_MOST_OUTLINED = 6000  # triangles; the edges of more would hide the colours


def draw_mesh(figure: Any, place: Any, picture: MeshPicture) -> Any:
    """Returns the new axes. A solid that has not moved is cut open, since its field is zero outside."""
    mesh, points, values = picture.mesh, picture.points, picture.values
    deformed, solid = points is not mesh.points, mesh.dimension == 3
    triangles = mesh.elements
    if solid:
        triangles = _surface(triangles if deformed else triangles[mesh.centres()[:, 1] > 0.5])
    style = {"edgecolors": "black", "linewidths": 0.15 if len(triangles) <= _MOST_OUTLINED else 0.0}
    style |= {"antialiased": len(triangles) <= _MOST_OUTLINED, "rasterized": not solid}
    axes = figure.add_subplot(place, projection="3d" if solid else None)
    if solid:
        art = require("mpl_toolkits.mplot3d.art3d", "plot", "Plotting")
        colours = art.Poly3DCollection(points[triangles], array=values[triangles].mean(axis=1), **style)
        axes.add_collection3d(colours)
        extent = np.vstack([points, mesh.points])
        axes.auto_scale_xyz(*extent.T, had_data=False)
        axes.set_box_aspect(np.ptp(extent, axis=0))
        axes.locator_params(nbins=3)
        axes.set_yticks(np.round([0, mesh.points[:, 1].max()]))
    else:
        colours = axes.tripcolor(*points.T, values, triangles=triangles, **style)
        axes.set_aspect("equal")
        if deformed:
            width, height = mesh.points.max(axis=0)
            axes.plot([0, width, width, 0, 0], [0, 0, height, height, 0], "--", color="grey", linewidth=0.8)
    figure.colorbar(colours, ax=axes, label="displacement" if deformed else None, pad=0.1 if solid else 0.05)
    return axes


def _surface(tetrahedra: Any) -> Any:
    """The faces that belong to one element only."""
    ordered = np.sort(tetrahedra, axis=1)
    faces = np.concatenate([ordered[:, face] for face in itertools.combinations(range(4), 3)])
    faces = faces[np.lexsort(faces.T)]
    repeats = (faces[1:] == faces[:-1]).all(axis=1)
    return faces[~(np.r_[repeats, False] | np.r_[False, repeats])]
