"""Find the tasks that would leak a held-out task's test outputs into training."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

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
        copies = set.intersection(*shown or [set()])
        copies = copies.union(*(holders[disguise(pair)] for pair in problem.tests))
        copies |= {index for index in set().union(*shown) if training[index].name == problem.name}
        if copies:
            found[problem] = [training[index] for index in sorted(copies)]
    return found


def giveaways(problems: Sequence[Problem]) -> Iterator[tuple[Problem, Problem, int]]:
    """(task, other, n) where the other's n-th demonstration is a variant of a test pair of task."""
    asked: dict[bytes, list[Problem]] = defaultdict(list)
    for problem in problems:
        for pair in problem.tests:
            asked[disguise(pair)].append(problem)
    for other in problems if asked else ():
        for number, pair in enumerate(other.demonstrations):
            tasks = asked.get(disguise(pair), ())
            yield from ((task, other, number) for task in tasks if task is not other)
