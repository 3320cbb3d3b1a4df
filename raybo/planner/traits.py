"""What a problem's options imply for its planner, without loading torch."""

from raybo.planner.problem import Problem


def screens_once(problem: Problem) -> bool:
    """Whether many jobs come from one screening, and so cost little more than one."""
    plain = not (problem.multi_fidelity or problem.conditional or problem.gradients)
    one_belief = problem.pending == "constant_liar" and problem.fit != "mcmc"
    return plain and one_belief and problem.rule == "kg" and not problem.limits
