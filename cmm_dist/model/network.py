"""The weights of HRM, TRM and CMM: one module, shaped by settings. `Recursion` runs it."""

import copy
import dataclasses
import inspect

import torch
from torch import nn

from cmm_dist import plugins
from cmm_dist.config.schema import ActConfig, Config, ModelConfig, SolveConfig
from cmm_dist.errors import UserError
from cmm_dist.model.ends import Ends, SequenceEmbeddingAndHeads
from cmm_dist.model.layers import Block, truncated_normal
from cmm_dist.model.plain import PlainBlock, require_repeatable, require_signature
from cmm_dist.model.rules import UpdateRule
from cmm_dist.tasks import Task, require_task


def block_class(mixer: str) -> type[Block]:
    part = plugins.find("mixer", mixer)
    return part if isinstance(part, type) and issubclass(part, Block) else PlainBlock


class Network(nn.Module):
    solve = SolveConfig()
    """The settings for test time, which a `Model` around the network sets."""

    def __init__(self, config: ModelConfig, task: Task, act: ActConfig | None = None) -> None:
        """`act` holds the network's halting rule."""
        super().__init__()
        self.config, self.task, self.act = config, task, act or ActConfig()
        ends = block_class(config.mixer).ends or SequenceEmbeddingAndHeads
        what = f"`ends` of the mixer {config.mixer}"
        require_signature(ends, what, "__init__(self, config, task)", 2)
        self.ends: Ends = ends(config, task)
        require_signature(self.ends.embed, what, "embed(self, cells, w)", 2)
        require_signature(self.ends.read, what, "read(self, z_h, w)", 2)
        self.low = self._blocks(config.layers)
        self.high = self._blocks(config.h_layers)
        if config.initial_state == "fixed":
            self.register_buffer("initial_h", truncated_normal(config.hidden_size, std=1))
            self.register_buffer("initial_l", truncated_normal(config.hidden_size, std=1))
        self.recursion = self._rule()
        # `Recursion` calls this copy with its own weights. In a list, ZeRO 3 does not hook it.
        self.rule_without_weights = [copy.deepcopy(self.recursion).to("meta")]

    def _rule(self) -> UpdateRule:
        config, what = self.config, f"the recursion {self.config.recursion}"
        part = plugins.find("recursion", config.recursion)
        if not (isinstance(part, type) and issubclass(part, UpdateRule)):
            raise UserError(f"{what} must be a subclass of cmm_dist.UpdateRule")
        rule: UpdateRule = plugins.build(
            part,
            options=config.recursion_options.model_dump(),
            config=config,
            width=config.hidden_size,
            tokens=self.ends.tokens,
            task=self.task,
        )
        require_repeatable(rule, what)
        require_signature(rule.start, what, "start(self, x)", 1)
        require_signature(rule.cycle, what, "cycle(self, f, state, x)", 3)
        return rule

    def _blocks(self, layers: int) -> nn.ModuleList:
        distinct = min(layers, 1) if self.config.tie_layers else layers
        return nn.ModuleList(self._block() for _ in range(distinct))

    def _block(self) -> Block:
        part = plugins.find("mixer", self.config.mixer)
        if block_class(self.config.mixer) is PlainBlock:
            return PlainBlock(part, self.config, self.ends.tokens, self.task)
        size = self.task.shape if part.any_size else self.ends.tokens
        options = self.config.options.model_dump()
        what = f"the mixer {self.config.mixer}"
        named = {*options, *{"task"} & inspect.signature(part).parameters.keys()}
        require_signature(part, what, "__init__(self, config, tokens)", 2, named)
        block: Block = plugins.build(part, self.config, size, options=options, task=self.task)
        if block.run is Block.run:
            raise UserError(f"{what} must define run(self, h, w, config)")
        require_signature(block.run, what, "run(self, h, w, config)", 3)
        require_signature(block.see, what, "see(self, inputs)", 1)
        require_signature(block.prepare, what, "prepare(self, w)", 1)
        return block

    @property
    def takes_longer(self) -> bool:
        """Whether it takes longer sequences than it trained on, because its positions are RoPE."""
        uses_rope = (
            self.config.rotary and "rope_theta" not in block_class(self.config.mixer).ignores
        )
        return uses_rope and self.task.at_any_length is not self.task

    @property
    def takes(self) -> Task | str:
        """What to ask readers for: its task, at any size or length that its weights allow."""
        if block_class(self.config.mixer).any_size:
            return self.task.at_any_size
        return self.task.at_any_length if self.takes_longer else self.task

    def for_puzzles(self, task: Task) -> "Network":
        """A network with the same weights for the boards of `task`, or itself if there is none."""
        any_size = block_class(self.config.mixer).any_size
        grows = self.takes_longer and task.size > self.task.size
        if task == self.task or task.name != self.task.name or not (any_size or grows):
            return self
        require_task(sized := self.task.resized(task), task)
        # The new weights are thrown away, but RoPE's longer tables must really be computed.
        with torch.device("cpu" if grows else "meta"), torch.random.fork_rng(devices=[]):
            network = type(self)(self.config, sized, self.act)
        if [p.shape for p in network.parameters()] != [p.shape for p in self.parameters()]:
            return self  # its symbols depend on the size
        if grows:
            network.to(next(self.parameters()))
        network.load_state_dict(self.state_dict(keep_vars=True), assign=True)
        return network

    @staticmethod
    def owner_of(name: str) -> tuple[str, str]:
        """Splits a weight's name into its owner and the rest. The owner is a block, `ends`,
        `recursion`, or "" for the network itself."""
        path = name.split(".")
        depth = 2 if path[0] in ("low", "high") else min(1, len(path) - 1)
        return ".".join(path[:depth]), ".".join(path[depth:])

    def route(self, level: str) -> list[str]:
        """The names of the blocks that F_L (`low`) or F_H (`high`) passes through, in order."""
        own = level == "high" and self.config.h_layers > 0
        name, layers = ("high", self.config.h_layers) if own else ("low", self.config.layers)
        return [f"{name}.{0 if self.config.tie_layers else layer}" for layer in range(layers)]

    @property
    def last_shared_layer(self) -> str:
        """The name of the parameter at which AlgGradNorm measures gradients (the paper's w)."""
        block = self.route("high")[-1]
        names = list(dict(self.get_submodule(block).named_parameters()))
        return f"{block}.{'channel_out' if 'channel_out' in names else names[-1]}"

    def parameter_count(self) -> int:
        """Counted as HRM and TRM count: without the prefix vector and the fixed initial states."""
        return sum(p.numel() for name, p in self.named_parameters() if name != "ends.prefix")


def network_to_train(config: Config, task: Task, kind: type[Network] = Network) -> Network:
    """Build a network for the task's boards, or for the squares that `train.window` cuts out."""
    if not (side := config.train.window):
        return kind(config.model, task, config.act)
    if not task.has("window"):
        raise UserError(f"train.window is for mazes, and the data is {task}; set it to null")
    if not block_class(config.model.mixer).any_size:
        raise UserError(
            f"the weights of model.mixer={config.model.mixer} fit one size of board, so it cannot "
            "learn on windows; use model.mixer=neighbours or train.window=null"
        )
    if side > task.size:
        raise UserError(f"train.window={side} exceeds the side of the {task}; lower it")
    return kind(config.model, dataclasses.replace(task, size=side), config.act)
