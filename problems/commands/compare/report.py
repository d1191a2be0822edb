"""Tables and Dolan-Moré performance profiles."""

from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector

Runs = dict[tuple[str, str], dict[str, Any]]

MEASURES = {"nfev": "function values", "njev": "gradients", "nhev": "Hessian products"}
_TOGETHER = "njev+nhev"  # for an adjoint code, a product costs what a gradient does
_WIDEST_RATIO = 20


def _count(run: dict[str, Any], measure: str) -> int:
    return sum(run[name] for name in measure.split("+"))


def costs(runs: Runs, problems: list[str], solvers: list[str], measure: str) -> Vector:
    """By problem and solver: at least 1, and infinite where the solver failed."""
    table = [[runs[problem, solver] for solver in solvers] for problem in problems]
    return np.array(
        [[max(_count(run, measure), 1) if run["solved"] else np.inf for run in row] for row in table]
    )


def _uses(runs: Runs, problems: list[str], solver: str, measure: str) -> bool:
    return any(_count(runs[problem, solver], measure) for problem in problems)


def _refuted(runs: Runs, problems: list[str], solver: str) -> int:
    own = (runs[problem, solver] for problem in problems)
    return sum(1 for run in own if run.get("claimed") and not run["solved"])


def profile(table: Vector) -> Vector:
    """For each solver, its sorted ratios to the best solver, over the problems that any has solved."""
    table = table[np.isfinite(table).any(axis=1)]
    return np.sort(table / table.min(axis=1, keepdims=True), axis=0).T


def summary(runs: Runs, problems: list[str], solvers: list[str], baseline: str) -> str:
    width = max(map(len, [*solvers, "solver"]))
    heads = f"{'values':>7} {'gradients':>10} {'products':>9} {'the two':>8}"
    lines = [f"{'solver':<{width}} {'solved':>9} {'both':>5} {heads}"]
    for solver in solvers:
        cells = []
        for measure in (*MEASURES, _TOGETHER):
            table = costs(runs, problems, [solver, baseline], measure)
            both = table[np.isfinite(table).all(axis=1)]
            comparable = len(both) and all(_uses(runs, problems, s, measure) for s in (solver, baseline))
            cells.append(f"{np.exp(np.log(both[:, 0] / both[:, 1]).mean()):.2f}" if comparable else "-")
        solved = f"{sum(runs[problem, solver]['solved'] for problem in problems)}/{len(problems)}"
        lines.append(
            f"{solver:<{width}} {solved:>9} {len(both):>5} {cells[0]:>7} {cells[1]:>10} {cells[2]:>9}"
            f" {cells[3]:>8}"
        )
    lines.append(f"Costs are geometric means of the ratio to {baseline}, over the problems that both solved.")
    if any("claimed" in run for run in runs.values()):
        refuted = (f"{solver} {_refuted(runs, problems, solver)}" for solver in solvers)
        lines.append(f"Successes that the check refutes: {', '.join(refuted)}.")
    return "\n".join(lines)


def details(runs: Runs, problems: list[str], solvers: list[str]) -> str:
    width, columns = max(map(len, [*solvers, "solver"])), (*MEASURES, "pde_solves")
    lines = [f"{'problem':<22} {'solver':<{width}}  values gradients products PDE solves  outcome"]
    for run in (runs[problem, solver] for problem in problems for solver in solvers):
        counts = ["-" if run.get(column) is None else run[column] for column in columns]
        outcome = "solved" if run["solved"] else f"failed: {run['outcome']}"
        lines.append(
            f"{run['problem']:<22} {run['solver']:<{width}}"
            + " {:>7} {:>9} {:>8} {:>10}  ".format(*counts)
            + outcome
        )
    return "\n".join(lines)


def draw_profiles(figure: Any, runs: Runs, problems: list[str], solvers: list[str]) -> None:
    figure.set_size_inches(12, 3.8)
    panels = figure.subplots(1, len(MEASURES), sharey=True)
    for axes, (measure, title) in zip(panels, MEASURES.items(), strict=True):
        axes.set_xscale("log", base=2)
        axes.set(title=title, xlabel="within this factor of the best", xlim=(1, _WIDEST_RATIO), ylim=(0, 1))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
        shown = [solver for solver in solvers if _uses(runs, problems, solver, measure)]
        if not shown:
            continue
        for solver, ratios in zip(shown, profile(costs(runs, problems, shown, measure)), strict=True):
            within = ratios[ratios <= _WIDEST_RATIO]
            shares = np.append(np.arange(len(within) + 1), len(within)) / max(len(ratios), 1)
            color = f"C{solvers.index(solver)}"
            axes.step([1, *within, _WIDEST_RATIO], shares, where="post", label=solver, color=color)
        axes.legend(loc="lower right")
    panels[0].set_ylabel("share of the problems")
