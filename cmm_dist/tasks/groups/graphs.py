"""Read graphs to be coloured: DIMACS files and plain lists of edges."""

import re
from collections.abc import Iterator

import numpy as np

from cmm_dist.data.readers.files import File, Record
from cmm_dist.tasks.base import ParseError
from cmm_dist.tasks.groups.puzzle import MAX_CELLS, NODES_FROM_0, NODES_FROM_1, Puzzle
from cmm_dist.utils.text import Line

_PROBLEM = re.compile(r"(?m)^[ \t]*p\s+(?:edges?|col)\s+(\d{1,12})\s+(\d{1,12})\s*$")
_EDGE = re.compile(r"e\s+(\d{1,12})\s+(\d{1,12})")
# NetworkX writes an edge's attributes or its weight after its nodes.
_PLAIN_EDGE = re.compile(r"(\d{1,9})[\s,;]+(\d{1,9})(?:[\s,;]+(?:\{.*\}|\d+\.\d+))?[,;]*")


def is_dimacs(file: File) -> bool:
    return file.format == "lines" and _PROBLEM.search(file.start) is not None


def read_graphs(file: File, colours: int) -> Iterator[Record]:
    """Yield a puzzle for each `p` line of a DIMACS file, or one for a list of edges."""
    dimacs, graph = is_dimacs(file), list[Line]()
    for number, line in file:
        if graph and dimacs and _PROBLEM.match(line):
            yield _puzzle(file, graph, colours, dimacs)
            graph = []
        if line.strip()[:1] not in ("c#%" if dimacs else "#%"):
            graph.append((number, line.strip()))
    if graph:
        yield _puzzle(file, graph, colours, dimacs)


def _puzzle(file: File, lines: list[Line], colours: int, dimacs: bool) -> Record:
    place, problem = lines[0][0], _PROBLEM.match(lines[0][1])
    if dimacs and not problem:
        return place, ParseError("a graph must begin with `p edge NODES EDGES`")
    has_header = dimacs or not re.search(r"\b\d", lines[0][1])
    edges, form = [], "e A B" if dimacs else "A B"
    for number, line in lines[has_header:]:
        if not (edge := (_EDGE if dimacs else _PLAIN_EDGE).fullmatch(line)):
            return number, ParseError(f"{line[:30]!r} is no edge; write `{form}`")
        a, b = int(edge[1]), int(edge[2])
        if problem and not 1 <= min(a, b) <= max(a, b) <= int(problem[1]):
            wrong = min(a, b) and max(a, b)
            return number, ParseError(f"the nodes are numbered from 1 to {problem[1]}, not {wrong}")
        if a == b:
            file.warn_once(number, "an edge from a node to itself is ignored, as solvers do")
        edges.append((a, b))
    distinct = dict.fromkeys((min(edge), max(edge)) for edge in edges)
    first = min(1, min(map(min, edges), default=1))
    nodes = int(problem[1]) if problem else max(map(max, edges), default=0) + 1 - first
    # Some published files count each edge in both directions.
    if problem and int(problem[2]) not in (len(edges), len(distinct), 2 * len(distinct)):
        counts = f"{int(problem[2]):,} edges, and has {len(distinct):,}"
        return place, ParseError(f"the graph should have {counts}")
    sizes = len({node for edge in edges[1:] for node in edge}), len(edges) - 1
    if not problem and edges[2:] and edges[0] == sizes:
        cause = "this line could be an edge, or the numbers of nodes and edges"
        return place, ParseError(f"{cause}; delete it, or move it to the end if it is an edge")
    if not 0 < nodes <= MAX_CELLS:
        return place, ParseError(f"the graph has {nodes:,} nodes; the limit is 1 to {MAX_CELLS:,}")
    groups = [(a - first, b - first) for a, b in distinct if a != b]
    notation = NODES_FROM_1 if first else NODES_FROM_0
    return place, Puzzle(colours, np.zeros(nodes, int), groups, alphabet=notation)
