"""What `verbose` prints at the end: the verdict, where the time went, and what would plainly save some."""

from dataclasses import dataclass

from ..linalg.stopwatch import Task
from ..models.base import Derivatives
from ..status import Stop

_LEAST_SHOWN = 0.005  # of the time
_WORTH_A_HINT = 1.0  # seconds
_DOMINANT = 0.5
_MANY_PRODUCTS = 50  # a step


@dataclass
class Summary:
    ending: Stop
    iterations: int
    products: int
    preconditioners: list[str]  # in the order of their last use
    derivatives: Derivatives
    iterative: bool  # whether the method can take a preconditioner
    declined: bool  # whether the caller turned the automatic choice off
    seconds: dict[Task, float]

    def __str__(self) -> str:
        total = sum(self.seconds.values())
        steps = f"{self.iterations:,} iteration{'s' * (self.iterations != 1)}"
        products = f"{self.products:,} product{'s' * (self.products != 1)}"
        lines = [
            str(self.ending),
            "",
            f"Status:         {self.ending.status.name}, after {steps} and {products}",
            f"Preconditioner: {', then '.join(self.preconditioners)}",
            f"Time:           {total:.3f} s",
        ]
        for task, seconds in self.seconds.items():
            if seconds > _LEAST_SHOWN * total:
                name = task.value + ", by differences" * (task in self.derivatives.differenced)
                lines.append(f"  {name:<33}{seconds:9.3f} s {seconds / total:4.0%}")
        return "\n".join([*lines, f"Hint: {hint}"] if (hint := self.hint()) else lines)

    def hint(self) -> str | None:
        """The one change that should save most. Compilation is left aside, since it is paid once."""
        total = sum(self.seconds.values()) - self.seconds[Task.COMPILING]
        if total < _WORTH_A_HINT:
            return None

        def dominate(*tasks: Task) -> bool:
            return sum(self.seconds[task] for task in tasks) > _DOMINANT * total

        for task, remedy in self.derivatives.differenced.items():
            if dominate(task):
                return f"differences took most of the time. Pass {remedy}."
        many = self.products > _MANY_PRODUCTS * max(self.iterations, 1) and dominate(Task.PRODUCTS, Task.REST)
        if not (many and self.iterative and self.preconditioners[-1] in ("none", "diagonal")):
            return None
        if not self.derivatives.explicit:
            return (
                "steps take many products, and there is no matrix to precondition with. Return a sparse one "
                f"from {self.derivatives.source}, or pass preconditioner=its.AMG(K) for a K like the Hessian."
            )
        if self.declined and self.derivatives.sparse:
            return "steps take many products without a preconditioner. Try preconditioner='auto'."
        return None
