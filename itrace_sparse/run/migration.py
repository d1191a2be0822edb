"""From the sections of older checkpoints to today's. docs/embedding.md describes the format."""

import math

from ..state import Section, Snapshot

# Versions 1 and 2 kept the state of all parts in one section. These are its names that are still used.
_STATE = {
    "state": "x value optimality iteration previous_optimality lowest_value start_value start_optimality "
    "start_extent",
    "strategy": "radius cap sigma multiplier damping step_norm length_unit gradient_unit calibrations "
    "steepest",
    "judge": "noise refusals",
    "progress": "slow_steps idle_steps",
    "tolerances": "last_decrease last_length",
}
_RENAMED_PROGRESS = {"decrease": "gain", "progress_mark": "least_optimality", "first_extent": "early_extent"}


def from_version_2(old: Snapshot) -> Snapshot:
    """Version 1 has the same sections, with fewer entries."""
    state, fit = old["state"], old.get("fit", {})
    new = {section: _picked(state, names) for section, names in _STATE.items()}
    new["progress"] |= {now: state[then] for then, now in _RENAMED_PROGRESS.items() if then in state}
    if math.isnan(state.get("damping", 0.0)):  # none had been chosen
        del new["strategy"]["damping"]
    built = dict(old["preconditioner"])
    return new | {
        "history": old["history"],
        "counts": old["counts"] | _picked(fit, "values"),
        "model": old.get("derivatives", {}) | old.get("reduced", {}) | _picked(fit, "spell spells"),
        "scaling": old.get("metric", {}),
        "choice": _choice(built),
        "preconditioner": built,
    }


def _picked(section: Section, names: str) -> Section:
    return {name: section[name] for name in names.split() if name in section}


def _choice(built: Section) -> Section:
    """Takes the automatic choice out of the preconditioner's own entries."""
    if "choice" in built:
        kind, tried, spent, looked, settled = built.pop("choice")
        opened = looked or settled or kind != "none"
        return {"kind": kind, "tried": tried, "spent": spent, "opened": opened, "settled": settled}
    if "factored" in built:
        factored = built.pop("factored")
        return {"kind": "direct" if factored else "block-jacobi", "opened": True, "settled": factored}
    return {}
