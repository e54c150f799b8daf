"""Slow, plain versions of the rules, written apart from the code under test."""

from collections import deque

BOXES = {4: (2, 2), 6: (2, 3), 9: (3, 3)}


def units(size):
    high, wide = BOXES[size]
    cells = range(size * size)
    keys = (
        lambda c: c // size,
        lambda c: c % size,
        lambda c: c // size // high * high + c % size // wide,
    )
    return [[c for c in cells if key(c) == k] for key in keys for k in range(size)]


def is_sudoku_answer(question, answer, size):
    digits = list(range(2, size + 2))
    return all(q in (1, a) for q, a in zip(question, answer, strict=True)) and all(
        sorted(answer[c] for c in unit) == digits for unit in units(size)
    )


def count_solutions(question, size):
    """Up to 2, by plain backtracking."""
    board = list(question)
    groups = units(size)
    peers = [{p for unit in groups if c in unit for p in unit} - {c} for c in range(size * size)]
    if any(board[c] > 1 and board[p] == board[c] for c in range(len(board)) for p in peers[c]):
        return 0

    def search():
        choices = [
            (set(range(2, size + 2)) - {board[p] for p in peers[c]}, c)
            for c in range(len(board))
            if board[c] == 1
        ]
        if not choices:
            return 1
        digits, cell = min(choices, key=lambda choice: len(choice[0]))
        found = 0
        for digit in digits:
            board[cell] = digit
            found += search()
            if found > 1:
                break
        board[cell] = 1
        return min(found, 2)

    return search()


def maze_label(question, size):
    """Breadth-first from S: down, left, right, up; the first parent stays."""
    board = list(question)
    start, goal = board.index(3), board.index(4)
    parent, waiting = {start: None}, deque([start])
    while waiting:
        cell = waiting.popleft()
        row, column = divmod(cell, size)
        for r, c in ((row + 1, column), (row, column - 1), (row, column + 1), (row - 1, column)):
            near = r * size + c
            if 0 <= r < size and 0 <= c < size and board[near] != 1 and near not in parent:
                parent[near] = cell
                waiting.append(near)
    cell = parent[goal]
    while cell != start:
        board[cell] = 5
        cell = parent[cell]
    return board
