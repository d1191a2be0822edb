"""pyadjoint: the four rates of a predator and its prey, from a taped time integration."""

import numpy as np
import pyadjoint

import itrace_sparse as its
from itrace_sparse.adapters.pyadjoint import FunctionalProblem

STEPS, STEP = 40, 0.1


def populations(birth: float, predation: float, growth: float, death: float) -> list[float]:
    prey, predators, history = 2.0, 1.0, []
    for _ in range(STEPS):
        prey = prey + STEP * prey * (birth - predation * predators)
        predators = predators + STEP * predators * (growth * prey - death)
        history += [prey, predators]
    return history


truth = [1.1, 0.8, 0.5, 0.9]
pyadjoint.set_working_tape(pyadjoint.Tape())
pyadjoint.continue_annotation()
rates = [pyadjoint.AdjFloat(guess) for guess in (1.0, 1.0, 0.7, 0.7)]
pairs = zip(populations(*rates), populations(*truth), strict=True)
misfit = sum((model - data) ** 2 for model, data in pairs)
functional = pyadjoint.ReducedFunctional(misfit, [pyadjoint.Control(rate) for rate in rates])
pyadjoint.pause_annotation()

problem = FunctionalProblem(functional)
result = its.solve(problem, gtol=1e-8)
found = problem.unravel(result.x)

print(result.message, f"{result.nit} iterations, {result.nhev} products, rates {np.round(found, 6)}")
assert result.success
assert np.allclose(found, truth, rtol=0, atol=1e-8)
