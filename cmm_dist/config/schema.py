"""Every setting, with its type, range and default. `loader` reads them from files."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, model_validator

from cmm_dist import plugins
from cmm_dist.utils.urls import values_without_secrets

Term = str  # one of TERMS, or a plugin's
TERMS: tuple[Term, ...] = tuple(plugins.BUILT_IN["loss"])
PAPER_SEGMENTS = 16
Precision = Literal["fp32", "fp16", "bf16"]
NoiseKind = Literal["additive", "multiplicative", "held"]


def _read_exponent(value: Any) -> Any:
    """People write `5e4` for a count."""
    return float(value) if isinstance(value, str) and "e" in value and value[0].isdigit() else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value or ()


Count = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_read_exponent)]
Positive = Annotated[int, Field(ge=1, lt=2**63), BeforeValidator(_read_exponent)]
Amount = Annotated[float, Field(ge=0)]
PositiveAmount = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Decay = Annotated[float, Field(ge=0, lt=1)]
Text = Annotated[str, Field(min_length=1)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """A notebook keeps what it prints, so URLs are shown without their secrets."""
        return ((name, values_without_secrets(value)) for name, value in super().__repr_args__())


class OpenSection(Section):
    """A plugin's own settings. The loader checks them against the plugin's signature."""

    model_config = pydantic.ConfigDict(extra="allow")


class DataConfig(Section):
    path: Text = "data/sudoku"
    task: Text | None = None  # whose benchmark `cmm plan` assumes until the shards are built
    prefetch: Positive = 4


class RunConfig(Section):
    dir: Text = "runs/cmm"
    seed: Count = 0
    init_from: Text | None = None
    log_every: Positive = 10
    eval_every: Count = 1000
    eval_from: Positive | None = None  # also at this step, twice it and so on, up to `eval_every`
    compare_with: Text | None = None  # a run, or a shipped model
    checkpoint_every: Count = 1000
    checkpoint_minutes: Amount = 10.0
    keep_checkpoints: Annotated[int, Field(ge=2)] = 3


class NoiseConfig(Section):
    kind: Literal["none", NoiseKind] = "additive"
    sigma: Amount = 0.0

    @property
    def enabled(self) -> bool:
        return self.kind != "none" and self.sigma > 0


class ModelConfig(Section):
    hidden_size: Positive = 512  # D
    h_cycles: Positive = 3  # N_H
    l_cycles: Positive = 6  # N_L
    layers: Positive = 2
    h_layers: Count = 0  # above 0, z_H has a network of its own, as in HRM
    tie_layers: bool = False
    mixer: Text = "mlp"
    options: OpenSection = OpenSection()
    recursion: Text = "standard"  # the update rule
    recursion_options: OpenSection = OpenSection()
    heads: Positive | None = None
    qk_norm: bool = False
    positions: Literal["auto", "rope", "learned", "none"] = "auto"
    rope_theta: PositiveAmount = 10_000.0
    expansion: PositiveAmount = 4.0
    inner_multiple: Positive = 256  # to which a SwiGLU's width is rounded up
    activation: Literal["silu", "tanh", "normed"] = "silu"
    halting_head: Literal["plain", "doubt"] = "plain"
    norm_eps: PositiveAmount = 1e-5
    prefix_len: Count = 16
    prefix_width: Positive | None = None
    initial_state: Literal["input", "fixed"] = "input"
    gradient: Literal["last_cycle", "all_cycles", "last_step"] = "last_cycle"
    euler_step: Annotated[float, Field(gt=0, le=1)] = 1.0
    noise: NoiseConfig = NoiseConfig()

    @property
    def head_count(self) -> int:
        return self.heads or max(1, self.hidden_size // 64)

    @property
    def rotary(self) -> bool:
        reads = plugins.traits("mixer", self.mixer).reads
        return self.positions == "rope" or (
            self.positions == "auto" and "model.rope_theta" in reads
        )

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        if check := plugins.traits("mixer", self.mixer).check:
            check(self)
        if (self.prefix_width or 0) > self.prefix_len * self.hidden_size:
            raise ValueError("model.prefix_width exceeds model.prefix_len x model.hidden_size")
        return self


class ActConfig(Section):
    max_segments: Positive = 16  # N_super
    exploration: Fraction = 0.1
    halting: Text = "confident"
    options: OpenSection = OpenSection()


class TrainConfig(Section):
    batch_size: Positive = 250  # B, over all ranks
    micro_batch_size: Positive | None = None
    window: Annotated[int, Field(ge=2)] | None = None  # the side of the boards that are trained on
    extra_clues: Count = 0  # at most, at the start; none at the end
    solved_by: Literal["label", "checker"] = "label"
    segments_per_batch: Positive = 1  # N_accum
    segments_per_step: Positive = 1  # N_grad
    epochs: PositiveAmount = 50_000
    max_steps: Positive | None = None
    max_minutes: PositiveAmount | None = None
    freeze_embedding_after: Amount | None = None  # epochs


def _by_term(name: str, kind: Any, defaults: dict[Term, float]) -> Any:
    """A section with a field for each of our terms. Users' terms are its extras."""
    types = {"__pydantic_extra__": dict[Term, kind]} | dict.fromkeys(defaults, kind)
    fields = {"__pydantic_extra__": Field(init=False), **defaults}
    return type(name, (OpenSection,), {"__annotations__": types, "__module__": __name__, **fields})


Terms = _by_term("Terms", Amount, dict.fromkeys(TERMS, 0.0) | {"lm": 1.0, "bce": 0.5})
Priority = _by_term("Priority", PositiveAmount, dict.fromkeys(TERMS, 1.0))


class BalanceConfig(Section):
    enabled: bool = False
    rule: Literal["equal", "literal", "capped"] = "capped"
    cap: PositiveAmount = 0.1
    every: Positive = 1  # steps
    segment: Literal["last", "random"] = "last"
    alpha: Amount = 0.5
    rho: Fraction = 0.9
    reset_every: Count = 100  # T_reset
    reset_rate: Fraction = 0.5
    priority: Priority = Priority()  # type: ignore[valid-type]


class LossConfig(Section):
    lm: Literal["softmax", "stablemax", "stablemax3", "stablemax5"] = "stablemax3"
    lm_knee: PositiveAmount | None = None
    label_smoothing: Decay = 0.0
    terms: Terms = Terms()  # type: ignore[valid-type]
    options: OpenSection = OpenSection()  # by term
    repulsion_group: Annotated[int, Field(ge=2)] | None = 4
    aux_stride: Positive = 1
    return_noise: PositiveAmount = 0.5
    balance: BalanceConfig = BalanceConfig()

    @property
    def active(self) -> dict[Term, float]:
        """What multiplies each term that is on: ours in the order of TERMS, and then users'."""
        weights: dict[Term, float] = dict(self.terms)
        ordered = [*TERMS, *sorted(weights.keys() - TERMS)]
        return {term: weights[term] for term in ordered if weights[term] > 0}

    def with_role(self, role: str) -> list[Term]:
        return [term for term in self.active if plugins.traits("loss", term).role == role]

    @property
    def reads(self) -> set[str]:
        return {key for term in self.active for key in plugins.traits("loss", term).reads}

    @property
    def measured(self) -> bool:
        """Whether the terms' gradients are ever taken apart: to balance them, or to watch them."""
        return self.balance.enabled or bool(self.with_role("auxiliary"))

    @property
    def repels(self) -> bool:
        return "loss.repulsion_group" in self.reads

    @model_validator(mode="after")
    def _something_is_learned(self) -> Self:
        if not self.active:
            raise ValueError("every weight under loss.terms is 0, so nothing would be learned")
        return self


class OptimConfig(Section):
    name: Text = "adam_atan2"
    options: OpenSection = OpenSection()
    lr: PositiveAmount = 1e-4
    betas: tuple[Decay, Decay] = (0.9, 0.95)
    eps: Annotated[float, Field(ge=1e-30)] = 1e-8
    weight_decay: Amount = 1.0
    puzzle_emb_lr: Amount = 0.01  # of a few-shot task's puzzle embeddings
    puzzle_emb_weight_decay: Amount = 0.1
    clip_norm: Amount = 0.0
    warmup_steps: Count = 2000
    schedule: Literal["constant", "exponential", "cosine"] = "constant"
    follow_minutes: bool = True  # whether the cosine also ends with `train.max_minutes`
    decay_epochs: PositiveAmount = 30_000
    decay_ratio: Annotated[float, Field(gt=0, le=1)] = 0.5
    final_ratio: Fraction = 0.3


class EmaConfig(Section):
    decay: Decay = 0.999
    warmup: bool = True


class EvalConfig(Section):
    limit: Count | None = 2000
    batch_size: Positive | None = None
    segments: Positive | None = None  # null: as many as the model runs everywhere else
    variants: Positive | None = 16  # of a few-shot task, that vote
    extra_clues: Count = 0  # for the figure `eased`


class Advice(Section):
    """What a model recommends at test time. Flags and arguments override it."""

    segments: Positive | None = None
    restarts: Positive | None = None
    noise: Amount | None = None
    noise_kind: NoiseKind | None = None

    @property
    def default_segments(self) -> int:
        """The segments that a model runs in any command or function that is not given a number."""
        return self.segments or PAPER_SEGMENTS


class SolveConfig(Advice):
    h_cycles: Positive | None = None  # of the model that is evaluated and exported

    @property
    def advice(self) -> Advice:
        return Advice(**self.model_dump(exclude={"h_cycles"}))

    def applied_to(self, model: ModelConfig) -> ModelConfig:
        """The network's settings at test time."""
        return model.model_copy(update={"h_cycles": self.h_cycles or model.h_cycles})

    @model_validator(mode="after")
    def _restarts_differ(self) -> Self:
        if (self.restarts or 1) > 1 and self.noise == 0:
            raise ValueError("with solve.noise=0 all solve.restarts are the same run; raise it")
        return self


class LossScaleConfig(Section):
    initial: Annotated[float, Field(ge=1, le=2.0**100)] = 65_536.0
    growth_interval: Positive = 500


class EngineConfig(Section):
    zero_stage: Annotated[int, Field(ge=0, le=3)] = 0
    precision: Literal["auto", "fp32", "fp16", "bf16"] = "auto"
    fp32_states: bool = False
    activation_checkpointing: bool = False
    compile: Literal["auto"] | bool = "auto"
    threads: Positive | None = None
    timeout_seconds: PositiveAmount = 900.0
    max_bad_steps: Positive = 20
    loss_scale: LossScaleConfig = LossScaleConfig()


class WandbConfig(Section):
    enabled: bool = False
    project: Text = "cmm-dist"
    entity: Text | None = None
    name: Text | None = None


@dataclass(frozen=True)
class _Origin:
    """Where settings came from. It takes no part in comparing two configs."""

    chosen: frozenset[str] = field(default=frozenset(), compare=False)


class TensorboardConfig(Section):
    enabled: bool = False


class Config(Section):
    plugins: Annotated[tuple[Text, ...], BeforeValidator(_as_list)] = ()
    data: DataConfig = DataConfig()
    run: RunConfig = RunConfig()
    model: ModelConfig = ModelConfig()
    act: ActConfig = ActConfig()
    train: TrainConfig = TrainConfig()
    loss: LossConfig = LossConfig()
    optim: OptimConfig = OptimConfig()
    ema: EmaConfig = EmaConfig()
    eval: EvalConfig = EvalConfig()
    solve: SolveConfig = SolveConfig()
    engine: EngineConfig = EngineConfig()
    wandb: WandbConfig = WandbConfig()
    tensorboard: TensorboardConfig = TensorboardConfig()
    _origin: _Origin = _Origin()

    @property
    def chosen(self) -> frozenset[str]:
        """The dotted keys that the user set, unlike those of a preset or a stored run."""
        return self._origin.chosen

    def choosing(self, keys: frozenset[str]) -> Self:
        """Return a copy whose `chosen` keys are the given ones."""
        copy = self.model_copy()
        copy._origin = _Origin(keys)
        return copy

    @property
    def eval_segments(self) -> int:
        """The number of segments in the run's own evaluations."""
        return self.eval.segments or self.solve.default_segments

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        train = self.train
        if train.segments_per_batch > self.act.max_segments:
            raise ValueError(
                f"train.segments_per_batch={train.segments_per_batch} exceeds act.max_segments="
                f"{self.act.max_segments}; the method needs N_accum <= N_super"
            )
        if self.loss.repels and train.batch_size < 2:
            raise ValueError(
                "repulsion compares pairs of puzzles: raise train.batch_size to 2 or more, "
                "or set the weights of the repulsion terms to 0"
            )
        return self
