"""Convert a checkpoint of the official HRM or TRM code. Tensors are loaded, never code."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
import torch
from torch import Tensor

from cmm_dist.config.loader import flatten, parse_yaml
from cmm_dist.config.schema import (
    ActConfig,
    Count,
    ModelConfig,
    Positive,
    PositiveAmount,
    SolveDefaults,
)
from cmm_dist.data.catalogue import Catalogue
from cmm_dist.errors import UserError
from cmm_dist.storage.card import explain, is_model_folder
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.hub import Repository, is_on_hub
from cmm_dist.storage.model_folder import export_model, read_notes, require_shapes, shapes_of
from cmm_dist.storage.official_tensors import read_tensors
from cmm_dist.tasks import Task, board_kinds, get_task, kind_named
from cmm_dist.utils.files import sha256_of
from cmm_dist.utils.outputs import check_folder
from cmm_dist.utils.text import read_text

CONFIG = "all_config.yaml"
# By the module's name: TRM's variants trm_singlez and trm_hier6 share its class name.
_FAMILIES = {"trm": "TRM", "hrm": "HRM", "hrm_act_v1": "HRM"}
_CLASSES = ("TinyRecursiveReasoningModel_ACTV1", "HierarchicalReasoningModel_ACTV1")
# Keys of training, of rounding, or of shapes that the tensors tell.
_NO_EFFECT = (
    *("loss.name", "loss.loss_type", "halt_exploration_prob", "batch_size", "forward_dtype"),
    *("seq_len", "vocab_size", "num_puzzle_identifiers"),
)
_CHECKPOINT = re.compile(r"step_\d+|.+\.(pt|pth|bin|ckpt|safetensors)")
_ENDS = {
    "ends.embedding": "embed_tokens.embedding_weight",
    "ends.prefix": "puzzle_emb.weights",
    "ends.positions": "embed_pos.embedding_weight",
    "ends.head": "lm_head.weight",
    "ends.halt_weight": "q_head.weight",
    "ends.halt_bias": "q_head.bias",
    "initial_h": "H_init",
    "initial_l": "L_init",
}
_LEVELS = {"low": "L_level", "high": "H_level"}
_BLOCK = {
    "token_in": "mlp_t.gate_up_proj",
    "token_out": "mlp_t.down_proj",
    "qkv": "self_attn.qkv_proj",
    "attention_out": "self_attn.o_proj",
    "channel_in": "mlp.gate_up_proj",
    "channel_out": "mlp.down_proj",
}
_Layers = Annotated[int, pydantic.Field(ge=0, le=1024)]


def _none(value: Any) -> Any:
    return "none" if value in (None, "None") else value


class _Arch(pydantic.BaseModel):
    """The keys under `arch` that shape the network, with the official defaults."""

    name: str
    hidden_size: Annotated[int, pydantic.Field(ge=1, le=2**20)]
    H_cycles: Positive
    L_cycles: Positive
    H_layers: _Layers = 0
    L_layers: _Layers
    num_heads: Positive
    expansion: Annotated[float, pydantic.Field(gt=0, le=1024)]
    pos_encodings: Annotated[Literal["rope", "learned", "none"], pydantic.BeforeValidator(_none)]
    puzzle_emb_ndim: Count = 0
    puzzle_emb_len: Annotated[int, pydantic.Field(ge=0, le=2**20)] = 16
    mlp_t: bool = False
    rms_norm_eps: PositiveAmount = 1e-5
    rope_theta: PositiveAmount = 10_000.0
    halt_max_steps: Positive = 16
    no_ACT_continue: bool = True

    @property
    def family(self) -> str | None:
        return _FAMILIES.get(self.name.partition("@")[0].rpartition(".")[2])

    def act(self) -> ActConfig:
        by_q_learning = self.family == "HRM" or not self.no_ACT_continue
        return ActConfig(halting="q_learning" if by_q_learning else "bce")

    def settings(self) -> ModelConfig:
        hrm = self.family == "HRM"
        prefix_len = 0 if hrm or not self.puzzle_emb_ndim else self.puzzle_emb_len
        rotary = self.pos_encodings == "rope" and not self.mlp_t  # the token MLP ignores the key
        learned = self.pos_encodings == "learned"
        return ModelConfig(
            hidden_size=self.hidden_size,
            h_cycles=self.H_cycles,
            l_cycles=self.L_cycles,
            layers=self.L_layers,
            h_layers=self.H_layers if hrm else 0,
            mixer="mlp" if self.mlp_t else "attention",
            heads=None if self.mlp_t else self.num_heads,
            positions="rope" if rotary else "learned" if learned else "none",
            rope_theta=self.rope_theta,
            expansion=self.expansion,
            norm_eps=self.rms_norm_eps,
            prefix_len=prefix_len or math.ceil(self.puzzle_emb_ndim / self.hidden_size),
            prefix_width=None
            if self.puzzle_emb_ndim in (0, self.hidden_size)
            else self.puzzle_emb_ndim,
            initial_state="fixed",
            gradient="last_step" if hrm else "last_cycle",
        )


def official_name(name: str) -> str:
    """Of a tensor in our state dict, without the official wrappers' prefixes."""
    if name in _ENDS:
        return _ENDS[name]
    level, layer, part = name.split(".")
    return f"{_LEVELS[level]}.layers.{layer}.{_BLOCK[part]}.weight"


def _read_config(path: Path) -> tuple[_Arch, ModelConfig, dict[str, Any]]:
    if not path.is_file():
        raise UserError(
            f"{path} is missing. The official trainer writes it beside its checkpoints, and only "
            "that file says how many cycles the model runs; copy it there"
        )
    tree = parse_yaml(read_text(path), str(path))
    if not isinstance(tree, dict) or not isinstance(keys := tree.get("arch"), dict):
        raise UserError(f"{path} has no `arch` section, so the official trainer did not write it")
    if keys.get("puzzle_emb_ndim") == "${.hidden_size}":  # as Hydra's own files have it
        keys["puzzle_emb_ndim"] = keys.get("hidden_size")
    try:
        arch = _Arch.model_validate(keys)
        if arch.family is None:
            raise UserError(
                f"{path}: {arch.name} is neither HRM nor TRM, and only those can be imported"
            )
        if arch.family == "HRM" and not arch.H_layers:
            raise UserError(f"{path}: an HRM needs arch.H_layers of 1 or more")
        return arch, arch.settings(), tree
    except pydantic.ValidationError as error:
        if error.errors()[0]["type"] == "literal_error":
            raise UserError(
                f"{path}: arch.pos_encodings={keys['pos_encodings']} is not in the official code, "
                "and without it the model would answer wrongly; only rope, learned and none can "
                "be imported"
            ) from None
        raise UserError(f"{path}, under arch: {explain(error)}") from None


def _unread(tree: dict[str, Any], arch: _Arch) -> list[str]:
    """What the config says of the network that the imported model does not follow."""
    keys = flatten(tree["arch"])
    unread = [key for key in keys if key not in _Arch.model_fields and key not in _NO_EFFECT]
    if arch.name.partition("@")[2] not in _CLASSES:
        unread.append("name")
    if str(keys.get("causal")).lower() == "false":  # as in all the official configs
        unread.remove("causal")
    return [f"arch.{key}={keys[key]}" for key in unread]


def _fetch(address: str | Path) -> Path:
    """The checkpoint at or under the address, with its config beside it."""
    repository = Repository.at(address)
    if not (repository.path.name and (checkpoint := repository.fetch(repository.path))):
        files = [file for file in repository.files() if _CHECKPOINT.fullmatch(file.name)]
        if len(files) != 1 or not (checkpoint := repository.fetch(files[0])):
            listed = ", ".join(map(str, files[:20])) + ", ..." * (len(files) > 20)
            found = f"several checkpoints ({listed})" if files else "no file like step_65100"
            raise UserError(f"{address} has {found}; name one, as in hf://{repository.name}/FILE")
        repository.path = files[0]
    if not repository.fetch(repository.path.with_name(CONFIG)):
        raise UserError(
            f"{address} has no {CONFIG} beside {repository.path}, and only that file says how "
            "many cycles the model runs; download the checkpoint, and put that file beside it"
        )
    return checkpoint


def _find_task(
    tensors: Mapping[str, Tensor], config: ModelConfig, name: str | None, size: int | None
) -> Task:
    """The official config does not name the task, so the tensors' shapes must."""

    def rows(*names: str) -> list[int]:
        return [len(tensors[name]) for name in names if name in tensors and tensors[name].ndim == 2]

    if (identifiers := max(rows(_ENDS["ends.prefix"]), default=1)) > 1:
        raise UserError(
            f"{_ENDS['ends.prefix']} has {identifiers} rows, one for each puzzle, as in a model "
            "of ARC; add --data FOLDER, the official data folder that it trained on"
        )
    vocabularies = rows(_ENDS["ends.embedding"], _ENDS["ends.head"])
    if name is None:
        usual = [kind(kind.benchmark_size) for kind in board_kinds() if kind.benchmark_size]
        if not (name := next((t.name for t in usual if t.vocab_size in vocabularies), None)):
            counts = " or ".join(f"the {task.vocab_size} tokens of a {task}" for task in usual)
            raise UserError(
                f"neither {_ENDS['ends.embedding']} nor {_ENDS['ends.head']} has {counts}; "
                "for another task or size, give --data FOLDER, or --task and --size"
            )
    if not kind_named(name).symbols:
        raise UserError(f"a model of {name} needs --data, the official folder that it trained on")
    if size is None:
        size = kind_named(name).benchmark_size
        # Attention with rotary positions fits any board, and so tells nothing.
        for tokens in rows(official_name("low.0.token_out"), _ENDS["ends.positions"]):
            side = math.isqrt(max(0, tokens - config.prefix_len))
            if side**2 == tokens - config.prefix_len and side in kind_named(name).sizes:
                size = side
    return get_task(name, size)


def _require_free(out: Path, checkpoint: Path, checksum: str, key: str | None) -> None:
    """An import replaces only an earlier import of the same weights."""

    def is_same_import(folder: Path) -> bool:
        notes = read_notes(folder) if is_model_folder(folder) else {}
        return (notes.get("imported_sha256"), notes.get("imported_key")) == (checksum, key)

    check_folder(out, f"cmm import {checkpoint}", is_same_import)


def import_checkpoint(
    checkpoint: Path | str,
    out: Path,
    task_name: str | None = None,
    size: int | None = None,
    *,
    key: str | None = None,
    task: Task | None = None,
    catalogue: Catalogue | None = None,
    ignore_unknown: bool = False,
) -> None:
    """Write a model folder, or raise UserError and write nothing.

    `task` is that of the data that it was trained on, where the caller has read it. So is
    ARC's `catalogue`.
    """
    checkpoint = _fetch(checkpoint) if is_on_hub(checkpoint) else Path(checkpoint)
    if not checkpoint.is_file():
        problem = "is a folder" if checkpoint.is_dir() else "does not exist"
        raise UserError(f"{checkpoint} {problem}; give a checkpoint file, such as DIR/step_65100")
    arch, config, tree = _read_config(checkpoint.with_name(CONFIG))
    if (unread := _unread(tree, arch)) and not ignore_unknown:
        raise UserError(
            f"the import cannot follow {', '.join(unread)} in {CONFIG}, so the model may answer "
            "differently from the original. If these do not change what the network computes, "
            "add --ignore-unknown"
        )
    try:
        checksum = sha256_of(checkpoint)
        _require_free(out, checkpoint, checksum, key)
        tensors = read_tensors(checkpoint, key)
        task = task or _find_task(tensors, config, task_name, size)
        shapes = shapes_of(config, task)
        expected = {
            official_name(name): (1, *shape) if name == "ends.prefix" else shape
            for name, shape in shapes.items()
        }
        width = arch.puzzle_emb_ndim
        if catalogue and width:
            expected[_ENDS["ends.prefix"]] = (len(catalogue), width)
        described = f"{CONFIG} and --data describe" if catalogue else f"{CONFIG} describes"
        complaint = f"{checkpoint} does not fit the {arch.family} for {task} that {described}"
        require_shapes(tensors, expected, complaint)
        embeddings = None
        if catalogue:
            table = tensors.get(_ENDS["ends.prefix"], torch.zeros(len(catalogue), 0))
            embeddings = Embeddings(
                catalogue, np.arange(len(table)), table.detach().float().numpy()
            )
        weights = {name: tensors[official_name(name)].view(shape) for name, shape in shapes.items()}
        data = tree.get("data_paths") or tree.get("data_path")
        notes = {
            "imported_from": f"official {arch.family} checkpoint {checkpoint.name}",
            "imported_sha256": checksum,
            "source": ", ".join(map(str, data)) if isinstance(data, list) else data,
        }
        if key is not None:
            notes["imported_key"] = key
        if unread:
            notes["not_followed"] = unread
        defaults = SolveDefaults(segments=arch.halt_max_steps)
        export_model(out, config, task, weights, notes, defaults, embeddings, arch.act())
    except OSError as error:
        raise UserError(f"cannot import: {error.filename or out}: {error.strerror}") from None
