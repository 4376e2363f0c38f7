"""The options of a run, the same in Python and on the command line."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from heta_pyg.errors import HetaError, choices
from heta_pyg.recipes import find_recipe
from heta_pyg.rules import CURRENT_RULES

_Settings = TypeVar("_Settings")

DEFAULT_FANOUT = (25, 20)
PAIR_FANOUT = (10, 10)
DEFAULT_EPOCHS = 10
# Data on which the default epochs take fewer steps than this gets more epochs.
SMALL_DATA_STEPS = 400
MAX_RANKS = 1024
MAX_LAYERS = 32
CACHE_POLICIES = ("miss-penalty", "hotness", "none")
_CHOICES = {
    "layout": ("auto", "meta", "source"),
    "precision": ("fp32", "bf16", "fp64"),
    "eval": ("full", "sampled"),
    "cache_policy": CACHE_POLICIES,
    "temporal_strategy": ("uniform", "last"),
    "decoder": ("dot", "cosine", "distmult", "complex"),
}
_COUNTS = ("hidden", "embed_dim", "heads", "batch_size", "epochs", "max_steps", "patience", "parts", "checkpoint_every")
# The options that shape a plan. A partition folder remembers them.
PLAN_OPTIONS = (
    *("recipe", "target", "task", "time_attr"),
    *("model", "fanout", "hidden", "embed_dim", "learn", "heads", "batch_size", "metapaths", "answer_hops"),
)
# The options that a model's weights depend on, beside the number of layers.
SHAPE_OPTIONS = (
    "target",
    "task",
    "model",
    "hidden",
    "embed_dim",
    "heads",
    "metapaths",
    "answer_hops",
    "prepare",
    "untied",
    "decoder",
)
# The options that decide what a run computes. A resumed run keeps them.
MODEL_OPTIONS = (
    *PLAN_OPTIONS,
    *("metric", "balance", "lr", "weight_decay", "dropout", "seed", "untied", "precision"),
    *("prepare", "fanout_across", "dense_adam", "lr_decay", "decoder", "negatives", "temporal_strategy"),
)


@dataclass(frozen=True)
class Options:
    """`docs/training.md` describes each option."""

    recipe: str | None = None
    root: str | os.PathLike[str] | None = None
    download: bool = False
    target: str | None = None
    task: str | None = None
    metric: str | None = None
    balance: bool = False
    decoder: str | None = None
    negatives: int | None = None
    time_attr: str | None = None
    temporal_strategy: str | None = None

    model: Any = "rgcn"
    fanout: tuple[int, ...] = DEFAULT_FANOUT
    hidden: int = 64
    embed_dim: int = 128
    learn: Sequence[str] = ()
    heads: int = 4
    metapaths: Sequence[Any] = ()
    dropout: float = 0.5

    batch_size: int = 1024
    lr: float = 0.01
    weight_decay: float = 0.0
    seed: int = 0
    epochs: int | None = None
    max_steps: int | None = None
    patience: int | None = None
    no_eval: bool = False
    eval: str = "full"
    checkpoint_every: int | None = None
    tensorboard: bool = False

    parts: int | None = None
    layout: str = "auto"
    untied: bool = False
    max_part_size: int | None = None
    timeout: float = 600.0

    device: Any = "auto"
    precision: str = "fp32"
    cache_size: int | None = None
    cache_policy: str = "miss-penalty"

    # What recipes set, and no flag does. `docs/recipes.md` describes them.
    prepare: str | None = None
    fanout_across: bool = False
    dense_adam: bool = False
    answer_hops: int | None = None
    lr_decay: Sequence[float] | None = None
    preferred_metric: str | None = None
    enough_steps: int = SMALL_DATA_STEPS
    evals_per_epoch: int = 1
    stop_accuracy: float | None = None
    final_fanout: int | None = None
    submit: Sequence[str] = ()

    # The engine sets this from the launcher's variables.
    on_one_machine: bool = False
    # A resumed run sets this to the rules that it began with.
    rules: int = CURRENT_RULES

    def __post_init__(self) -> None:
        for name in (*_COUNTS, "negatives", "evals_per_epoch", "enough_steps"):
            value = getattr(self, name)
            self._require(
                name, value is None or (isinstance(value, Integral) and int(value) > 0), "a whole number above 0"
            )
        self._require("parts", (self.parts or 0) <= MAX_RANKS, f"at most {MAX_RANKS}")
        self._require("seed", isinstance(self.seed, Integral), "a whole number")
        for name in ("lr", "timeout"):
            value = getattr(self, name)
            self._require(name, isinstance(value, Real) and 0 < float(value) < math.inf, "a number above 0")
        is_decay = isinstance(self.weight_decay, Real) and 0 <= self.weight_decay < math.inf
        self._require("weight_decay", is_decay, "0 or a number above it")
        self._require("dropout", 0 <= self.dropout < 1, "a number from 0 up to, but not including, 1")
        self._require(
            "fanout",
            all(isinstance(n, Integral) and (0 < n < 2**31 or n == -1) for n in self.fanout),
            "a number above 0 for each layer, such as 25,20, or -1 for all neighbors; or none",
        )
        self._require("fanout", len(self.fanout) <= MAX_LAYERS, f"at most {MAX_LAYERS} layers")
        self._require("answer_hops", self.answer_hops in (None, *range(MAX_LAYERS + 1)), f"0 to {MAX_LAYERS} hops")
        self._require("metapaths", not isinstance(self.metapaths, str), "a list of metapaths")
        for name, known in _CHOICES.items():
            if (value := getattr(self, name)) not in (*known, None):
                raise HetaError(f"{flag(name)} {value} is not known. {choices(str(value), known)}")
        if self.untied and self.layout == "source":
            raise HetaError("--untied implies the meta layout. Leave out --untied or --layout source.")

    @property
    def model_name(self) -> str:
        """What files and messages call the model, which in Python may be given as an object."""
        if isinstance(self.model, str):
            return self.model if ":" in self.model else self.model.lower()
        return f"{self.model.__module__}:{getattr(self.model, '__qualname__', type(self.model).__name__)}"

    def pick(self, kind: type[_Settings]) -> _Settings:
        """A dataclass of the few options that one package uses, which has fields of the same names."""
        return kind(**{name: getattr(self, name) for name in kind.__annotations__})

    def to_json(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: self.model_name if name == "model" else getattr(self, name) for name in names}

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise HetaError(f"{flag(name)} is {getattr(self, name)!r}. Give {wanted}.")


OPTION_NAMES = tuple(field.name for field in fields(Options))


def flag(name: str) -> str:
    return "--metapath" if name == "metapaths" else "--" + name.replace("_", "-")


def make_options(
    given: Mapping[str, Any],
    remembered: Mapping[str, Any] | None = None,
    benchmark: str | None = None,
    of_task: Mapping[str, Any] | None = None,
) -> Options:
    """What is given wins over its recipe, that over what a partition remembers, and that over its recipe in turn.

    `of_task` are the task's defaults, which come last.
    """
    values = dict(of_task or {})
    for layer in (remembered or {}, given):
        if layer.get("recipe"):
            recipe = find_recipe(layer["recipe"])
            values |= recipe.options | recipe.by_benchmark.get(benchmark or "", {})
        if values.get("fanout") in ((), []) and (layer.get("model") or layer.get("metapaths")):
            values["fanout"] = PAIR_FANOUT  # Whoever names a model wants layers.
        values |= {name: value for name, value in layer.items() if value is not None}
    for name in values.keys() - OPTION_NAMES:
        raise HetaError(f"There is no option {name!r}. {choices(name, OPTION_NAMES)}")
    values |= {name: parse_size(name, values[name]) for name in ("cache_size", "max_part_size") if name in values}
    values |= {
        name: _plain_name(values[name]) for name in ("task", "metric", "decoder", "temporal_strategy") if name in values
    }
    values |= {"target": _parse_target(values["target"])} if "target" in values else {}
    learn = values.get("learn", ())
    values["learn"] = tuple(sorted({learn} if isinstance(learn, str) else set(learn)))
    return Options(**values | {"fanout": _parse_fanout(values.get("fanout", DEFAULT_FANOUT))})


def parse_size(name: str, size: object) -> int:
    """Bytes, from a number or from text such as `4GB` (powers of 1000) or `512MiB` (powers of 1024)."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match:
        raise HetaError(f"{flag(name)} is {size!r}. Give a size such as 4GB, 256MB or 0.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def _plain_name(name: object) -> str:
    """People write names in capitals and with hyphens too, as in `ROC-AUC`."""
    return str(name).lower().replace("-", "_").replace("multi_", "multi").replace("latest", "last")


def _parse_target(target: Any) -> str:
    """In Python a relation may be a triple, and several a list."""
    if isinstance(target, str) or not isinstance(target, Sequence):
        return str(target)
    is_triple = isinstance(target, tuple) and len(target) == 3 and all(isinstance(name, str) for name in target)
    return ":".join(target) if is_triple and ":" not in target[0] else ",".join(map(_parse_target, target))


def _parse_fanout(fanout: Any) -> tuple[int, ...]:
    if isinstance(fanout, str) and fanout.strip().lower() == "none":
        return ()
    try:
        return tuple(map(int, fanout.split(","))) if isinstance(fanout, str) else tuple(fanout)
    except (TypeError, ValueError):
        raise HetaError(f"--fanout is {fanout!r}. Give a whole number for each layer, such as 25,20.") from None
