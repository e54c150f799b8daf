"""Every setting, with its type, range, default and description. `loader` reads them from files."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field, model_validator
from pydantic.fields import FieldInfo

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
    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """A notebook keeps what it prints, so URLs are shown without their secrets."""
        return ((name, values_without_secrets(value)) for name, value in super().__repr_args__())


class OpenSection(Section):
    """A plugin's own settings. The loader checks them against the plugin's signature."""

    model_config = pydantic.ConfigDict(extra="allow")


class DataConfig(Section):
    path: Text = "data/sudoku"
    """Training reads this shard folder, which may be a URL. The shards decide the task and the
    board size."""
    task: Text | None = None
    """`cmm plan` assumes this task's benchmark as long as the shards are not built. Null means
    Sudoku."""
    prefetch: Positive = 4
    """How many batches are read ahead of training."""


class RunConfig(Section):
    dir: Text = "runs/cmm"
    """The folder that the run writes to. If it already holds a run, that run resumes."""
    seed: Count = 0
    """The seed for the initial weights, the data order, exploration and noise."""
    init_from: Text | None = None
    """A new run starts from the weights of this run or model. Without `--config`, it also takes
    that model's settings. The two networks must match, but their cycles, Euler step, gradient,
    noise and halting head may differ."""
    log_every: Positive = 10
    """A line is added to `metrics.jsonl` after every so many steps."""
    eval_every: Count = 1000
    """The model is evaluated after every so many steps. With 0, only the final model is
    evaluated."""
    eval_from: Positive | None = None
    """The run is also evaluated at this step, at twice this step and so on, until `run.eval_every`
    is reached."""
    compare_with: Text | None = None
    """The log and the report show the scores of this run or shipped model beside the run's own."""
    checkpoint_every: Count = 1000
    """A checkpoint is written after every so many steps. With 0, steps trigger no checkpoint."""
    checkpoint_minutes: Amount = 10.0
    """A checkpoint is also written after this many minutes. With 0, time triggers no checkpoint."""
    keep_checkpoints: Annotated[int, Field(ge=2)] = 3
    """How many of the newest checkpoints are kept. It must be at least 2."""


class NoiseConfig(Section):
    kind: Literal["none", NoiseKind] = "additive"
    """How noise enters the state in training. `additive` and `multiplicative` noise is drawn
    anew for each update of z_L or z_H, and `held` noise is added to the input x once for a whole
    segment."""
    sigma: Amount = 0.0
    """The standard deviation of the noise. With 0 there is no noise."""

    @property
    def enabled(self) -> bool:
        return self.kind != "none" and self.sigma > 0


class ModelConfig(Section):
    hidden_size: Positive = 512
    """The width of each token's state (the paper's D)."""
    h_cycles: Positive = 3
    """How many cycles make up a segment (the paper's N_H). Each cycle updates z_L
    `model.l_cycles` times and then z_H once."""
    l_cycles: Positive = 6
    """How many times z_L is updated in each cycle (the paper's N_L)."""
    layers: Positive = 2
    """How many blocks the recursive network F has. Each update of z_L or z_H calls all of them."""
    h_layers: Count = 0
    """If this is above 0, z_H is updated by a separate network with this many blocks, as in HRM."""
    tie_layers: bool = False
    """Whether all the blocks share one set of weights."""
    mixer: Text = "mlp"
    """The layer that exchanges information between cells: `mlp`, `attention`, `learned_groups`,
    `learned_grid`, `grid`, `lean_grid`, `neighbours`, `groups` or a plugin's. A setting that the
    mixer ignores is refused."""
    options: OpenSection = OpenSection()
    """These options are passed to the mixer as keyword arguments."""
    recursion: Text = "standard"
    """The rule that updates the state: `standard`, `feedback` or a plugin's."""
    recursion_options: OpenSection = OpenSection()
    """These options are passed to the update rule as keyword arguments."""
    heads: Positive | None = None
    """The number of attention heads. Null means one head for every 64 channels."""
    qk_norm: bool = False
    """Whether attention normalises each head's queries and keys to unit RMS."""
    positions: Literal["auto", "rope", "learned", "none"] = "auto"
    """The position encoding. `auto` means `rope` for attention, and `none` for the other mixers."""
    rope_theta: PositiveAmount = 10_000.0
    """The base of the rotary position encoding's frequencies."""
    expansion: PositiveAmount = 4.0
    """A SwiGLU layer's inner width is two thirds of this factor times the width of its input."""
    inner_multiple: Positive = 256
    """A SwiGLU layer's inner width is rounded up to a multiple of this number."""
    activation: Literal["silu", "tanh", "normed", "offset"] = "silu"
    """The activation in a SwiGLU layer. `normed` computes sigmoid(g) RMSNorm(g v), and `offset`
    computes RMSNorm((g + 1) v) / 2. Neither is in the paper."""
    halting_head: Literal["plain", "doubt"] = "plain"
    """How the halting logit is computed. `plain` reads the first token, and `doubt` goes by the
    cell that the model is least sure of."""
    norm_eps: PositiveAmount = 1e-5
    """The epsilon of the RMS norm."""
    prefix_len: Count = 16
    """How many extra tokens are put before the board's cells."""
    prefix_width: Positive | None = None
    """How many of the numbers in the prefix tokens are learned. Null means `model.hidden_size`."""
    initial_state: Literal["input", "fixed"] = "input"
    """How a puzzle's state starts. `input` sets z_H to the embedded puzzle and z_L to 0, and
    `fixed` uses two constant vectors, as TRM does."""
    gradient: Literal["last_cycle", "all_cycles", "last_step"] = "last_cycle"
    """Which part of a segment the gradient flows through: the last cycle, all cycles, or only
    the last update of each state."""
    euler_step: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The step size h. An update moves the state z by h (F(z) - z), and its noise is scaled by
    the square root of h."""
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
            raise ValueError(
                "model.prefix_width exceeds model.prefix_len x model.hidden_size, which is all "
                "that the prefix holds; lower it"
            )
        return self


class ActConfig(Section):
    max_segments: Positive = 16
    """A puzzle is replaced in training after at most this many segments (the paper's N_super)."""
    exploration: Fraction = 0.1
    """The probability that a puzzle must run for a random minimum number of segments before it may
    halt."""
    patience: Positive | None = None
    """In training, a puzzle that does not want to halt is replaced after this many segments. With
    a high `act.exploration`, solved puzzles then run long while stuck ones make room. Null means
    `act.max_segments`."""
    halting: Text = "confident"
    """The rule that decides when a puzzle halts, in training and at test time: `bce`, `q_learning`,
    `confident`, `resting` or a plugin's."""
    options: OpenSection = OpenSection()
    """These options are passed to the halting rule as keyword arguments."""


class TrainConfig(Section):
    batch_size: Positive = 250
    """How many puzzles are trained on at once, over all ranks together (the paper's B). It need
    not be a multiple of the number of ranks."""
    micro_batch_size: Positive | None = None
    """The most puzzles that a rank computes at once. Null means the rank's whole share of the
    batch."""
    window: Annotated[int, Field(ge=2)] | None = None
    """For mazes with the `neighbours` mixer, training uses random squares of this side, which
    are cut from the mazes and get a new start and goal. Evaluation uses whole mazes."""
    extra_clues: Count = 0
    """At the start of training, each Sudoku or puzzle of groups shows up to this many extra
    cells of its answer. The number decays to 0 by the last step, with the square root of the
    share of steps that are left."""
    warmup_clues: Count = 0
    """This is like `train.extra_clues`, but it decays to 0 within `train.warmup_clue_steps`. The
    larger of the two numbers applies. Easier puzzles help a model to learn the board."""
    warmup_clue_steps: Positive = 1000
    """The number of steps in which `train.warmup_clues` decays to 0."""
    solved_by: Literal["label", "checker"] = "label"
    """What counts as solved for the halting head and for choosing `best/`. With `label` the
    answer must equal the label. With `checker` any valid answer counts and replaces the label in
    the loss, and a GPU waits for the checker once in each segment. Puzzles of groups always use
    the checker."""
    segments_per_batch: Positive = 1
    """How many segments each fetched batch is used for (the paper's N_accum). It cannot exceed
    `act.max_segments`."""
    segments_per_step: Positive = 1
    """How many segments' gradients are accumulated for one optimizer step (the paper's N_grad)."""
    epochs: PositiveAmount = 50_000
    """The run ends after this many epochs, unless another limit comes first. An epoch fetches one
    variant of each training puzzle."""
    max_steps: Positive | None = None
    """The run ends after this many optimizer steps, unless another limit comes first."""
    max_minutes: PositiveAmount | None = None
    """The run ends after this many minutes of training, unless another limit comes first."""
    freeze_embedding_after: Amount | None = None
    """After this many epochs, the embedding, the prefix and any learned positions are no longer
    trained."""


def _by_term(name: str, kind: Any, defaults: dict[Term, float]) -> Any:
    """Make a section with a field for each built-in term. Plugins' terms are extra fields."""
    types = {"__pydantic_extra__": dict[Term, kind]} | dict.fromkeys(defaults, kind)
    fields = {"__pydantic_extra__": Field(init=False), **defaults}
    return type(name, (OpenSection,), {"__annotations__": types, "__module__": __name__, **fields})


Terms = _by_term("Terms", Amount, dict.fromkeys(TERMS, 0.0) | {"lm": 1.0, "bce": 0.5})
Priority = _by_term("Priority", PositiveAmount, dict.fromkeys(TERMS, 1.0))


class BalanceConfig(Section):
    enabled: bool = False
    """Whether AlgGradNorm adapts the weights of the loss terms during training."""
    rule: Literal["equal", "literal", "capped"] = "capped"
    """What AlgGradNorm aims at. `capped` limits each auxiliary gradient to a share of the task's,
    `equal` evens out the terms that have a gradient, and `literal` follows the paper as written."""
    cap: PositiveAmount = 0.1
    """Under the `capped` rule, an auxiliary term's gradient may be at most this share of the task's
    gradient."""
    every: Positive = 1
    """The weights of the loss terms are updated after every so many steps."""
    segment: Literal["last", "random"] = "last"
    """Whether the gradients for an update are measured in the last segment since the previous
    update, or in a random one."""
    alpha: Amount = 0.5
    """The exponent that decides how strongly AlgGradNorm favours the terms that are learned
    slowly."""
    rho: Fraction = 0.9
    """The share of its previous value that a weight keeps at each update."""
    reset_every: Count = 100
    """After this many updates, each term's reference loss moves towards its current loss. With 0 it
    never moves."""
    reset_rate: Fraction = 0.5
    """The share of the way that a reference loss moves at a reset."""
    priority: Priority = Priority()  # type: ignore[valid-type]
    """Each term's balanced weight is multiplied by the fixed factor under its name."""


class LossConfig(Section):
    lm: Literal["softmax", "stablemax", "stablemax3", "stablemax5"] = "stablemax3"
    """The function that turns logits into probabilities in the cross-entropy loss."""
    lm_knee: PositiveAmount | None = None
    """With a knee k, a puzzle's loss L becomes k log(1 + L / k), so puzzles that are far from
    solved count less. This is not in the paper."""
    label_smoothing: Decay = 0.0
    """The share of the target that is spread evenly over the vocabulary. This is not in the
    paper."""
    terms: Terms = Terms()  # type: ignore[valid-type]
    """Each loss term is multiplied by the weight under its name. A weight of 0 turns the term
    off."""
    options: OpenSection = OpenSection()
    """The options under a loss term's name are passed to that term as keyword arguments."""
    repulsion_group: Annotated[int, Field(ge=2)] | None = 4
    """The repulsion terms compare puzzles only within groups of this size, or of the micro-batch's
    size if that is smaller. Null means the whole batch, whose states then travel between ranks."""
    aux_stride: Positive = 1
    """With a stride of n, the loss terms that need extra block calls (equilibrium,
    Routh-Hurwitz and return) use only every n-th puzzle of the batch."""
    return_noise: PositiveAmount = 0.5
    """The RMS of the perturbation that the `return_z` term asks the model to undo."""
    balance: BalanceConfig = BalanceConfig()

    @property
    def active(self) -> dict[Term, float]:
        """The weight of each term that is on, with the built-in terms before those of plugins."""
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
        """Whether each term's own gradient is ever measured, to balance the terms or watch them."""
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
    """The optimizer: `adam_atan2`, `adamw`, `muon` or a plugin's."""
    options: OpenSection = OpenSection()
    """These options are passed to the optimizer as keyword arguments."""
    lr: PositiveAmount = 1e-4
    """The peak learning rate."""
    betas: tuple[Decay, Decay] = (0.9, 0.95)
    """The decay rates of the optimizer's running averages of the gradient and of its square."""
    eps: Annotated[float, Field(ge=1e-30)] = 1e-8
    """The epsilon in AdamW's denominator. Adam-atan2 has none."""
    weight_decay: Amount = 1.0
    """The decoupled weight decay."""
    puzzle_emb_lr: Amount = 0.01
    """The learning rate of the puzzle embeddings of a few-shot task such as ARC."""
    puzzle_emb_weight_decay: Amount = 0.1
    """The weight decay of the puzzle embeddings of a few-shot task such as ARC."""
    clip_norm: Amount = 0.0
    """Gradients are clipped to this global norm. With 0 they are not clipped."""
    warmup_steps: Count = 2000
    """The learning rate rises linearly from 0 over this many steps."""
    schedule: Literal["constant", "exponential", "cosine"] = "constant"
    """How the learning rate changes after the warm-up."""
    follow_minutes: bool = True
    """Whether the cosine schedule also follows `train.max_minutes`, so that it ends with
    whichever limit comes first. A run that follows the clock cannot be repeated bit for bit."""
    decay_epochs: PositiveAmount = 30_000
    """The epoch at which the exponential schedule reaches `optim.decay_ratio`."""
    decay_ratio: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The share of the learning rate that the exponential schedule reaches at
    `optim.decay_epochs`."""
    final_ratio: Fraction = 0.3
    """The share of the learning rate at the end of the cosine schedule, and after the exponential
    decay."""


class EmaConfig(Section):
    decay: Decay = 0.999
    """The decay of the moving average of the weights, which is what gets evaluated and exported.
    With 0 the latest weights are used."""
    warmup: bool = True
    """Whether the decay starts low and rises, so that the average soon forgets the initial
    weights."""


class EvalConfig(Section):
    limit: Count | None = 2000
    """How many puzzles each evaluation during training uses. Null means all of them, and 0 turns
    evaluation off."""
    batch_size: Positive | None = None
    """How many puzzles are evaluated at once. Null means as many as a rank computes at once in
    training."""
    segments: Positive | None = None
    """How many segments each puzzle gets in an evaluation during training, which uses no noise
    and no restarts. Null means the model's own default."""
    variants: Positive | None = 16
    """How many variants of an ARC task vote on its answer. Null means all of them."""
    extra_clues: Count = 0
    """If this is above 0, the run also logs `eased`, the exact accuracy when this many extra cells
    are revealed."""


class SolveDefaults(Section):
    """What a model recommends at test time. Flags and arguments override it."""

    segments: Positive | None = None
    """How many segments the exported model runs by default. Null means 16."""
    restarts: Positive | None = None
    """How many restarts `cmm solve` may try on a puzzle by default, counting the first attempt."""
    restart_segments: Positive | None = None
    """How many segments each try after the first runs, unless a number of segments is asked for. A
    fresh start may be worth more than going on with a stuck try. Null means `solve.segments`."""
    noise: Amount | None = None
    """The default standard deviation of the noise that makes restarts differ."""
    noise_kind: NoiseKind | None = None
    """The kind of noise that makes restarts differ. Null means the kind that was used in
    training."""

    @property
    def default_segments(self) -> int:
        """The segments that a model runs in any command or function that is not given a number."""
        return self.segments or PAPER_SEGMENTS


class SolveConfig(SolveDefaults):
    h_cycles: Positive | None = None
    """How many cycles make up a segment in the model that is evaluated and exported. Null means
    `model.h_cycles`."""

    @property
    def exported(self) -> SolveDefaults:
        """The settings that a model's card keeps under `solve`."""
        return SolveDefaults(**self.model_dump(exclude={"h_cycles"}))

    def applied_to(self, model: ModelConfig) -> ModelConfig:
        """The network's settings at test time."""
        return model.model_copy(update={"h_cycles": self.h_cycles or model.h_cycles})

    @model_validator(mode="after")
    def _restarts_differ(self) -> Self:
        if (self.restarts or 1) > 1 and self.noise == 0:
            raise ValueError(
                "with solve.noise=0 all solve.restarts give the same answer; raise solve.noise"
            )
        return self


class LossScaleConfig(Section):
    initial: Annotated[float, Field(ge=1, le=2.0**100)] = 65_536.0
    """The loss scale with which an fp16 run starts. It is halved at each overflow."""
    growth_interval: Positive = 500
    """The fp16 loss scale is doubled after this many steps without an overflow."""


class EngineConfig(Section):
    zero_stage: Annotated[int, Field(ge=0, le=3)] = 0
    """The DeepSpeed ZeRO stage. Stage 1 shards the optimizer state, 2 also the gradients, and 3
    also the weights."""
    precision: Literal["auto", "fp32", "fp16", "bf16"] = "auto"
    """The precision that the network computes in. `auto` means bf16 where the hardware has it,
    and otherwise fp16 on a GPU and fp32 on a CPU."""
    fp32_states: bool = False
    """Whether x, z_H and z_L stay in fp32 under fp16 or bf16, as they do in the paper."""
    activation_checkpointing: bool = False
    """Whether each block is recomputed during backpropagation, which saves memory and costs
    time."""
    compile: Literal["auto"] | bool = "auto"
    """Whether the network runs through `torch.compile`. `auto` compiles unless the run is tiny or
    compiling fails, and `true` makes that failure an error."""
    threads: Positive | None = None
    """How many threads a CPU rank uses. Null means `OMP_NUM_THREADS`, or else an equal share of the
    cores."""
    timeout_seconds: PositiveAmount = 900.0
    """A rank exits if it has finished no segment for this many seconds."""
    max_bad_steps: Positive = 20
    """The run stops after this many steps in a row with a NaN."""
    loss_scale: LossScaleConfig = LossScaleConfig()


class WandbConfig(Section):
    enabled: bool = False
    """Whether the metrics are also logged to Weights & Biases."""
    project: Text = "cmm-dist"
    """The wandb project that the run is logged to."""
    entity: Text | None = None
    """The wandb user or team that owns the project. Null means your default one."""
    name: Text | None = None
    """The run's name in wandb. Null means `run.dir`."""


class TensorboardConfig(Section):
    enabled: bool = False
    """Whether the metrics are also written as TensorBoard event files in the run's folder."""


@dataclass(frozen=True)
class _Origin:
    """Where settings came from. It takes no part in comparing two configs."""

    chosen: frozenset[str] = field(default=frozenset(), compare=False)


class Config(Section):
    plugins: Annotated[tuple[Text, ...], BeforeValidator(_as_list)] = ()
    """These Python files or modules add parts of your own. They run when the settings are
    loaded."""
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
                f"train.segments_per_batch={train.segments_per_batch} exceeds "
                f"act.max_segments={self.act.max_segments}; a batch cannot be used for more "
                "segments than a puzzle may get (N_accum <= N_super), so lower the first or "
                "raise the second"
            )
        if self.loss.repels and train.batch_size < 2:
            raise ValueError(
                "repulsion compares pairs of puzzles: raise train.batch_size to 2 or more, "
                "or set the weights of the repulsion terms to 0"
            )
        return self


def described_settings(section: type[Section] = Config, prefix: str = "") -> dict[str, FieldInfo]:
    """Return the field of each setting by its dotted key. A table of options counts as one."""
    fields: dict[str, FieldInfo] = {}
    for name, info in section.model_fields.items():
        if isinstance(info.default, Section) and not info.description:
            fields |= described_settings(type(info.default), f"{prefix}{name}.")
        else:
            fields[prefix + name] = info
    return fields
