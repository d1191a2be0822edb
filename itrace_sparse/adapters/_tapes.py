"""What must hold of a pyadjoint tape, if its derivatives are to be those of the functional."""

from typing import Any

from ._shared import load


def check_controls(functional: Any) -> None:
    reached = {control.block_variable for control in functional.controls}
    if len(reached) < len(functional.controls):
        raise ValueError("The functional lists a control twice. List each once.")
    if not isinstance(functional, load("pyadjoint").ReducedFunctional):  # others need not have a tape
        return
    for block in functional.tape.get_blocks():
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    if functional.functional.block_variable not in reached:
        raise ValueError(
            "On its tape, the functional depends on no control, so any point would pass for a minimiser. "
            "Call pyadjoint.continue_annotation() before the forward model, and make each Control before "
            "its value is overwritten."
        )


def keep_inputs_for_the_adjoint(tape: Any) -> None:
    """Make a checkpointed tape hold the inputs of each time step for one step longer.

    pyadjoint drops them just before that step's adjoint, which then reads the values that were first taped.
    The derivative is wrong wherever it depends on them, as that of a rate times the last state does.
    """
    manager, checkpointing = tape._checkpoint_manager, load("pyadjoint.checkpointing")
    if isinstance(manager._schedule, checkpointing.SingleMemoryStorageSchedule):  # which keeps them
        return
    if manager.mode is checkpointing.Mode.RECORD:
        manager.end_taping()  # as the first replay would
    holders = [*(step.checkpointable_state for step in tape.timesteps[1:]), manager._global_deps]
    for index, (step, holder) in enumerate(zip(tape.timesteps, holders, strict=True)):
        for block in step:
            for variable in block.get_dependencies():
                if 0 <= variable.creation_timestep < index:
                    holder.add(variable)
