"""Graphs in DIMACS's form: `p edge NODES EDGES`, then `e A B` for each edge, with nodes from 1."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.tasks.groups.puzzle import MAX_CELLS, Found, Misfit, Puzzle

_PROBLEM = re.compile(r"^[ \t]*p\s+(?:edges?|col)\s+(\d{1,12})\s+(\d{1,12})\s*$", re.MULTILINE)
_EDGE = re.compile(r"\s*e\s+(\d{1,12})\s+(\d{1,12})\s*")


def is_graph(head: str) -> bool:
    return _PROBLEM.search(head) is not None


def read_graphs(lines: Iterable[str], name: str, colours: Any) -> Iterator[Found]:
    """A puzzle for each `p` line. Node n is cell n - 1."""
    if type(colours) is not int or colours < 1:
        given = "does not say how many colours it may have"
        given = given if colours is None else f"cannot have {colours!r} colours"
        raise UserError(f"{name} is a graph, and {given}; give a number, as in --option colours=3")
    graph: list[tuple[int, str]] = []
    for number, line in enumerate(lines, 1):
        if graph and _PROBLEM.match(line):
            yield _graph(graph, colours)
            graph = []
        if line.strip()[:1] not in ("", "c", "%"):
            graph.append((number, line))
    yield _graph(graph, colours)


def _graph(lines: list[tuple[int, str]], colours: int) -> Found:
    (place, first), edges = lines[0], dict[tuple[int, int], None]()
    if not (problem := _PROBLEM.match(first)):
        return place, Misfit("a graph must begin with `p edge NODES EDGES`")
    nodes, stated = map(int, problem.groups())
    if not 0 < nodes <= MAX_CELLS:
        return place, Misfit(f"the graph has {nodes:,} nodes, and the limit is 1 to {MAX_CELLS:,}")
    for number, line in lines[1:]:
        if not (edge := _EDGE.fullmatch(line)):
            return number, Misfit(f"{line.strip()[:30]!r} is no edge; write `e A B`")
        a, b = sorted(map(int, edge.groups()))
        if a < 1 or b > nodes:
            return number, Misfit(f"the nodes are numbered from 1 to {nodes}, not {a and b}")
        if a == b:
            return number, Misfit(f"node {a} is joined to itself, so no colour fits it")
        edges[a - 1, b - 1] = None
    # Some published files count each edge in both directions.
    if stated not in (len(lines) - 1, len(edges), 2 * len(edges)):
        return place, Misfit(f"the graph should have {stated:,} edges, and has {len(edges):,}")
    return place, Puzzle(colours, np.zeros(nodes, int), list(edges))
