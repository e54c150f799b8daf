"""Other tasks that would give an evaluation task's test outputs away."""

from collections import defaultdict
from collections.abc import Sequence

from cmm_dist.tasks.arc.problem import Problem
from cmm_dist.tasks.arc.variants import disguise


def find_copies(
    training: Sequence[Problem], held_out: Sequence[Problem]
) -> dict[Problem, list[Problem]]:
    """For each held-out task that has any, the training tasks that are copies of it.

    In any variant, a copy has one of its test pairs, all of its demonstrations, or, with the same
    name, one demonstration: ARC-AGI-2 has reordered and corrected the tasks that it took over.
    """
    holders: dict[bytes, set[int]] = defaultdict(set)
    for index, problem in enumerate(training if held_out else ()):
        for pair in (*problem.demonstrations, *problem.tests):
            holders[disguise(pair)].add(index)
    found = {}
    for problem in held_out if training else ():
        shown = [holders[disguise(pair)] for pair in problem.demonstrations]
        copies = set.intersection(*shown).union(*(holders[disguise(p)] for p in problem.tests))
        copies |= {index for index in set.union(*shown) if training[index].name == problem.name}
        if copies:
            found[problem] = [training[index] for index in sorted(copies)]
    return found


def shown_by_another(held_out: Sequence[Problem]) -> list[tuple[Problem, Problem]]:
    """Each task with a test pair that another has, in any variant, among its demonstrations."""
    showing: dict[bytes, list[Problem]] = defaultdict(list)
    for problem in held_out:
        for pair in problem.demonstrations:
            showing[disguise(pair)].append(problem)
    found = []
    for problem in held_out:
        others = (other for pair in problem.tests for other in showing[disguise(pair)])
        found += [(problem, other) for other in others if other is not problem][:1]
    return found


def given_away(problems: Sequence[Problem]) -> set[Problem]:
    """The tasks with a test pair that another task has, in any variant, as a demonstration."""
    return {problem for problem, _ in shown_by_another(problems)}
