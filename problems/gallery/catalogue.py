"""The problems by name, each sized by one number."""

import difflib
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from .burgers import Burgers
from .cantilever import Cantilever, neo_hookean
from .constrained import AllAtOnce, Cushion, Director, Droplet, GroundState
from .control import Control, bounded_control, limited_state
from .deblur import Deblur, NonnegativeDeblur
from .diffusion import Diffusion, anisotropic, jumps
from .ginzburg_landau import GinzburgLandau
from .grid import Grid
from .inversion import Inversion
from .memory import require_memory
from .minimal_surface import MinimalSurface
from .obstacles import CappedWell, JournalBearing, PlasticTorsion
from .reaction import Combustion, DoubleWell, Torsion
from .slab import Slab
from .survey import survey
from .topology import Topology
from .waveform import Waveform


@dataclass(frozen=True)
class Entry:
    summary: str
    build: Callable[[int], Any]
    dimension: int  # the power of the grid that memory grows with
    bytes_per_node: int  # at the peak of a default solve
    default_grid: int
    least_grid: int = 1
    least_squares: bool = False


# Finite elements on unstructured meshes. A beam fills a fifth of its grid's square, and 1/25 of its cube.
MESHED = {
    "poisson": Entry("Poisson's equation on triangles", Diffusion, 2, 1200, 160),
    "poisson-3d": Entry("the same on tetrahedra", lambda m: Diffusion(m, 3), 3, 2500, 30),
    "anisotropic": Entry("diffusion with a rotated anisotropy of 1000", anisotropic, 2, 1200, 160),
    "jumps": Entry("diffusion with jumps of a million", jumps, 2, 1200, 160),
    "p-laplacian": Entry("p = 4, degenerate where flat", lambda m: Diffusion(m, power=4), 2, 1200, 160),
    "p-laplacian-1.3": Entry(
        "p = 1.3, nearly singular where flat", lambda m: Diffusion(m, power=1.3, smoothing=1e-3), 2, 1200, 160
    ),
    "cantilever": Entry("linear elastic beam under its weight", Cantilever, 2, 700, 250),
    "cantilever-3d": Entry("the same on tetrahedra", lambda m: Cantilever(m, 3), 3, 450, 55),
    "cantilever-rubber": Entry(
        "the plane beam with Poisson's ratio 0.49", lambda m: Cantilever(m, poisson=0.49), 2, 700, 250
    ),
    "neo-hookean": Entry("hyperelastic beam, bent far", neo_hookean, 2, 700, 250),
    "neo-hookean-3d": Entry("the same on tetrahedra", lambda m: neo_hookean(m, 3), 3, 450, 55),
}

BOUNDED = {
    "plastic-torsion": Entry(
        "bounds: MINPACK-2 elastic-plastic torsion", lambda m: PlasticTorsion(Grid(m)), 2, 1000, 256
    ),
    "journal-bearing": Entry(
        "bounds: MINPACK-2 pressure in a journal bearing", lambda m: JournalBearing(Grid(m)), 2, 1050, 256
    ),
    "capped-well": Entry("bounds: the double well under a cap", lambda m: CappedWell(Grid(m)), 2, 1100, 256),
    "bounded-control": Entry("bounds: control with -40 <= u <= 120", bounded_control, 2, 1100, 256),
    "nonnegative-deblur": Entry(
        "bounds: deblurring with pixels >= 0", lambda m: NonnegativeDeblur(Grid(m)), 2, 1700, 256, 2, True
    ),
    "waveform": Entry(
        "bounds: waveform inversion, with no Hessian", lambda m: Waveform(Grid(m)), 3, 200, 48, 2
    ),
}

# These have sparse derivatives, so that they can be raced.
ASSEMBLED = {
    "droplet": Entry("constraints: a phase field of a given mass", lambda m: Droplet(Grid(m)), 2, 1500, 300),
    "cushion": Entry("constraints: a volume over an obstacle", lambda m: Cushion(Grid(m)), 2, 1300, 300),
    "ground-state": Entry(
        "constraints: a condensate of unit norm", lambda m: GroundState(Grid(m)), 2, 1100, 300
    ),
    "all-at-once": Entry(
        "constraints: control, with the PDE as equations", lambda m: AllAtOnce(Grid(m)), 2, 7000, 200
    ),
    "director": Entry("constraints: a field of unit vectors", lambda m: Director(Grid(m)), 2, 9000, 150),
}
CONSTRAINED = {
    "topology": Entry(
        "constraints: the stiffest beam of a given volume", lambda m: Topology(m).reduced(), 2, 10_000, 40, 2
    ),
    "state-limit": Entry("constraints: control with the state <= 3", limited_state, 2, 2000, 32),
    **ASSEMBLED,
}

GALLERY = {
    "combustion": Entry("solid fuel ignition (Bratu)", lambda m: Combustion(Grid(m)), 2, 650, 256),
    "combustion-3d": Entry("the same in a cube", lambda m: Combustion(Grid(m, 3)), 3, 700, 40),
    "double-well": Entry("phase field, indefinite at the start", lambda m: DoubleWell(Grid(m)), 2, 800, 256),
    "double-well-3d": Entry("the same in a cube", lambda m: DoubleWell(Grid(m, 3)), 3, 850, 40),
    "torsion": Entry("MINPACK-2 torsion of a bar, quadratic", lambda m: Torsion(Grid(m)), 2, 650, 256),
    "minimal-surface": Entry(
        "MINPACK-2 surface on Enneper's boundary", lambda m: MinimalSurface(m, m), 2, 900, 256
    ),
    "ginzburg-landau": Entry(
        "vortices in a superconductor, singular", lambda m: GinzburgLandau(Grid(m)), 2, 2000, 128
    ),
    "control": Entry("control of -Laplace(y) + y^3 = u", lambda m: Control(Grid(m)).reduced(), 2, 900, 256),
    "control-3d": Entry("the same in a cube", lambda m: Control(Grid(m, 3)).reduced(), 3, 900, 40),
    "inversion": Entry(
        "log-conductivity from noisy point data", lambda m: Inversion(Grid(m)).reduced(), 2, 1500, 128, 2
    ),
    "burgers": Entry("initial state of viscous Burgers flow", lambda m: Burgers(m).reduced(), 2, 150, 256, 4),
    "deblur": Entry(
        "least squares: total-variation deblurring", lambda m: Deblur(Grid(m)), 2, 1500, 256, 2, True
    ),
    "bundle": Entry("least squares: an aerial survey with M cameras", survey, 1, 4_000_000, 100, 2, True),
    **MESHED,
    **BOUNDED,
    **CONSTRAINED,
}

# These can be split over MPI ranks, and raced.
ENERGIES: dict[str, Callable[[Grid], Any]] = {
    "combustion": Combustion,
    "combustion-3d": Combustion,
    "double-well": DoubleWell,
    "double-well-3d": DoubleWell,
    "torsion": Torsion,
    "plastic-torsion": PlasticTorsion,
    "journal-bearing": JournalBearing,
    "capped-well": CappedWell,
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(GALLERY)


def smooth_names() -> list[str]:
    return [name for name, found in GALLERY.items() if not found.least_squares]


def entry(name: str) -> Entry:
    if name not in GALLERY:
        nearest = difflib.get_close_matches(name, GALLERY, n=1)
        hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
        raise ValueError(f"There is no problem {name!r}. {hint}The problems are {', '.join(GALLERY)}.")
    return GALLERY[name]


def load(name: str, grid: int | None = None, *, comm: Any = None) -> Any:
    """A gallery problem with `grid` nodes along each axis, or along a beam, ready for `itrace_sparse.solve`.

    A least-squares problem has `residuals`, `jacobian` and `x0` for `itrace_sparse.least_squares` instead.
    MemoryError is raised at once where a solve would not fit in memory.

    Parameters
    ----------
    name : str
        One of `names()`.
    grid : int, optional
        Each problem has a default. For `bundle`, it is the number of cameras.
    comm : mpi4py communicator, optional
        Makes this rank's part, for `solve(problem, comm=comm)`. Only some problems on grids can be split.
    """
    found = entry(name)
    grid = found.default_grid if grid is None else grid
    if not isinstance(grid, Integral) or grid < found.least_grid:
        raise ValueError(
            f"The grid of {name} must be a whole number from {found.least_grid} up, not {grid!r}."
        )
    if comm is None:
        require_memory(name, int(grid), found.dimension, found.bytes_per_node)
        return found.build(int(grid))
    if name not in ENERGIES:
        raise ValueError(f"{name} runs in one process only. Under MPI, choose from {', '.join(ENERGIES)}.")
    return ENERGIES[name](Slab(int(grid), found.dimension, comm))
