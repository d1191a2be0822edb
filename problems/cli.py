"""The `itrace-sparse` command."""

import argparse
import sys
from collections.abc import Sequence

import itrace_sparse as its

from .commands import solve as solve_command
from .commands.compare import command as compare_command
from .commands.race import command as race_command
from .gallery.catalogue import GALLERY


def _list(arguments: argparse.Namespace) -> int:
    print(f"{'name':<18} {'grid':<8} problem")
    for name, entry in GALLERY.items():
        print(f"{name:<18} {f'{entry.default_grid}^{entry.dimension}':<8} {entry.summary}")
    print(f"{'bundle-adjustment':<18} {'--file':<8} least squares: cameras and points from a BAL file")
    print(f"{'pose-graph':<18} {'--file':<8} least squares: poses and landmarks from a g2o or TORO file")
    print(f"{'nist':<18} {'--file':<8} least squares: a NIST StRD nonlinear regression file")
    return 0


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="itrace-sparse", description="Run I-TRACE on test problems.")
    parser.add_argument("--version", action="version", version=its.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the gallery").set_defaults(run=_list)
    solve_command.configure(commands.add_parser("solve", help="solve a gallery problem"))
    compare_command.configure(commands.add_parser("compare", help="run solvers side by side"))
    race_command.configure(commands.add_parser("race", help="time solvers on the same callbacks"))
    return parser


def _describe(error: Exception) -> str:
    text = str(error).strip()
    if isinstance(error, MemoryError):
        return text or "out of memory. Choose a smaller problem, or lower --max-memory."
    return text or f"{type(error).__name__}, with no further detail."


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if a solve failed, and 2 if the request was refused."""
    arguments = make_parser().parse_args(argv)
    try:
        return int(arguments.run(arguments))
    except (ValueError, TypeError, MemoryError, ImportError, OSError) as error:
        print(f"itrace-sparse: {_describe(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nitrace-sparse: interrupted", file=sys.stderr)
        return 130
