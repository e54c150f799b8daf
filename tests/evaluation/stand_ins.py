"""Models whose behaviour is known without running the code under test."""

import numpy as np
import torch
from torch.nn import functional as F

from cmm_dist.config.schema import ActConfig, ModelConfig
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation.evaluate import evaluate
from cmm_dist.evaluation.options import EvalOptions, SolveOptions
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.scorer import scorer_for
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, State
from cmm_dist.tasks import get_task

SUDOKU = get_task("sudoku", 4)


def make_puzzles(count, task=SUDOKU, seed=0):
    """All different."""
    inputs, labels = task.generate(2 * count + 8, np.random.default_rng(seed))
    first = np.sort(np.unique(inputs, axis=0, return_index=True)[1])[:count]
    assert len(first) == count
    return Puzzles(task, inputs[first], labels[first])


def tiny_network(task=SUDOKU, seed=0, **settings):
    torch.manual_seed(seed)
    small = {"hidden_size": 8, "h_cycles": 1, "l_cycles": 2, "layers": 1, "prefix_len": 1}
    network = Network(ModelConfig(**small | settings), task)
    torch.nn.init.normal_(network.ends.halt_weight)
    return network


def write_csv(path, puzzles, ratings=None):
    text = puzzles.task.to_text
    ratings = ratings or [""] * len(puzzles)
    rows = zip(puzzles.inputs, puzzles.labels, ratings, strict=True)
    path.write_text(
        "question,answer,rating\n" + "".join(f"{text(q)},{text(a)},{r}\n" for q, a, r in rows)
    )
    return path


class Scripted:
    """Stands in for a Recursion. Its state is (puzzle, segments done, the run's first noise).

    `script(puzzle, segment, luck)` returns whether the answer is right, and the halting logit.
    `luck` is standard normal in a noisy run and 0 in another. A wrong answer is the question.
    """

    def __init__(self, puzzles, script):
        self.puzzles, self.script = puzzles, script
        self.config, self.execution = ModelConfig(hidden_size=3), Execution()
        self.network = tiny_network(puzzles.task)
        self.network.act = ActConfig(halting="bce")
        self.parameters = {"unused": torch.zeros(1)}
        self.batches = []  # the size of each segment's batch
        self._index = {row.tobytes(): index for index, row in enumerate(puzzles.inputs)}

    def seeing(self, inputs):
        return self

    def embed(self, cells, puzzles=None):
        rows = cells.numpy().astype(np.uint8)
        return torch.tensor([[[self._index[row.tobytes()], 0.0, 0.0]] for row in rows])

    def initial(self, x):
        return State(x, torch.zeros_like(x))

    def high(self, h):
        return h

    def cycle(self, state, x):
        return state

    def segment(self, state, x, draws=None, noise=None):
        assert torch.equal(state.z_h[..., 0], x[..., 0]), "a state was seated at another puzzle"
        self.batches.append(len(x))
        z = state.z_h.clone()
        if draws:
            z[..., 2] += (z[..., 1] == 0) * draws.normal(z)[..., 2]
        z[..., 1] += 1
        return State(z, state.z_l)

    def last_two_states(self, state, x, draws=None, noise=None):
        return state, self.segment(state, x, draws, noise)

    def read(self, z_h):
        answers, halting = [], []
        for puzzle, segment, luck in z_h[:, 0].tolist():
            right, logit = self.script(int(puzzle), int(segment), luck)
            answers.append((self.puzzles.labels if right else self.puzzles.inputs)[int(puzzle)])
            halting.append([logit, 0.0])
        logits = F.one_hot(torch.tensor(np.stack(answers)).long(), self.puzzles.task.vocab_size)
        return logits.float(), torch.tensor(halting)


class ScriptedModel(Predictor):
    def __init__(self, scripted):
        super().__init__(scripted.network, precision="fp32")
        self.scripted = scripted

    def recursion(self, task=None, execution=None):
        return self.scripted


def evaluated(scripted, blocks, keep=0, **options):
    return evaluate(ScriptedModel(scripted), blocks, EvalOptions(**options), keep=keep)


def solutions(scripted, blocks, **options):
    return list(scorer_for(ScriptedModel(scripted), SolveOptions(**options)).solve(blocks))


def solved_at(segments):
    """Puzzle i is right from segment `segments[i]` on, and the halting head knows it."""
    return lambda puzzle, segment, luck: (ok := segment >= segments[puzzle], 1.0 if ok else -1.0)
