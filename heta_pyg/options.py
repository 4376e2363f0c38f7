"""The options of a run, the same in Python and on the command line."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from heta_pyg.errors import HetaError, choices

DEFAULT_FANOUT = (25, 20)
DEFAULT_EPOCHS = 10
LAYOUTS = ("auto", "meta")
MAX_RANKS = 1024
# The options that shape a plan. A partition folder remembers them.
PLAN_OPTIONS = ("target", "model", "fanout", "hidden", "embed_dim", "heads", "batch_size", "layout", "metapaths")
# The options that decide what a run computes. A resumed run keeps them.
MODEL_OPTIONS = (
    *("target", "model", "fanout", "hidden", "embed_dim", "heads", "batch_size", "metapaths"),
    *("lr", "dropout", "seed", "untied", "precision"),
)


@dataclass(frozen=True)
class Options:
    """`docs/training.md` describes each option."""

    target: str | None = None
    model: Any = "rgcn"
    fanout: tuple[int, ...] = DEFAULT_FANOUT
    hidden: int = 64
    embed_dim: int = 128
    heads: int = 4
    batch_size: int = 1024
    lr: float = 0.01
    dropout: float = 0.5
    seed: int = 0
    epochs: int | None = None
    max_steps: int | None = None
    no_eval: bool = False
    parts: int | None = None
    layout: str = "auto"
    untied: bool = False
    metapaths: Sequence[Any] = ()
    precision: str = "fp32"
    checkpoint_every: int | None = None
    timeout: float = 600.0

    def __post_init__(self) -> None:
        for name in ("hidden", "embed_dim", "heads", "batch_size", "epochs", "max_steps", "parts", "checkpoint_every"):
            value = getattr(self, name)
            self._require(
                name, value is None or (isinstance(value, Integral) and int(value) > 0), "a whole number above 0"
            )
        self._require("parts", (self.parts or 0) <= MAX_RANKS, f"at most {MAX_RANKS}")
        self._require("seed", isinstance(self.seed, Integral), "a whole number")
        for name in ("lr", "timeout"):
            value = getattr(self, name)
            self._require(name, isinstance(value, Real) and 0 < float(value) < math.inf, "a number above 0")
        self._require("dropout", 0 <= self.dropout < 1, "a number from 0 up to, but not including, 1")
        self._require(
            "fanout",
            bool(self.fanout) and all(isinstance(n, Integral) and (n > 0 or n == -1) for n in self.fanout),
            "a number above 0 for each layer, such as 25,20, or -1 for all neighbors",
        )
        self._require("metapaths", not isinstance(self.metapaths, str), "a list of metapaths")
        for name, known in (("layout", LAYOUTS), ("precision", ("fp32", "fp64"))):
            if (value := getattr(self, name)) not in known:
                raise HetaError(f"{flag(name)} {value} is not known. {choices(str(value), known)}")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise HetaError(f"{flag(name)} is {getattr(self, name)!r}. Give {wanted}.")


OPTION_NAMES = tuple(field.name for field in fields(Options))


def flag(name: str) -> str:
    return "--metapath" if name == "metapaths" else "--" + name.replace("_", "-")


def make_options(*layers: Mapping[str, Any]) -> Options:
    """Later layers win over earlier ones, and None means not given."""
    values = {name: value for layer in layers for name, value in layer.items() if value is not None}
    for name in values.keys() - OPTION_NAMES:
        raise HetaError(f"There is no option {name!r}. {choices(name, OPTION_NAMES)}")
    return Options(**values | {"fanout": _parse_fanout(values.get("fanout", DEFAULT_FANOUT))})


def _parse_fanout(fanout: Any) -> tuple[int, ...]:
    try:
        return tuple(map(int, fanout.split(","))) if isinstance(fanout, str) else tuple(fanout)
    except (TypeError, ValueError):
        raise HetaError(f"--fanout is {fanout!r}. Give a whole number for each layer, such as 25,20.") from None
