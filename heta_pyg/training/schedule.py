"""How long a run trains."""

import math
from dataclasses import dataclass

from heta_pyg.options import DEFAULT_EPOCHS
from heta_pyg.rules import FIRST_RULES

# With no length given, small data stops after this share of its steps without a better validation score.
_PATIENT_SHARE = 0.25
_MOST_EPOCHS = 400


@dataclass(frozen=True)
class Length:
    """The options of these names."""

    epochs: int | None
    max_steps: int | None
    patience: int | None
    enough_steps: int
    rules: int


@dataclass(frozen=True)
class Schedule:
    """`patience` is in epochs, and `is_stretched` tells that small data got more epochs than the usual."""

    last_step: int
    patience: int | None
    is_stretched: bool = False


def schedule_for(length: Length, steps_per_epoch: int) -> Schedule:
    if length.epochs or length.max_steps:
        last_step = min((length.epochs or math.inf) * steps_per_epoch, length.max_steps or math.inf)
        return Schedule(int(last_step), length.patience)
    epochs = min(math.ceil(length.enough_steps / steps_per_epoch), _MOST_EPOCHS)
    if epochs <= DEFAULT_EPOCHS or length.rules == FIRST_RULES:
        return Schedule(DEFAULT_EPOCHS * steps_per_epoch, length.patience)
    patience = math.ceil(min(length.enough_steps / steps_per_epoch, _MOST_EPOCHS) * _PATIENT_SHARE)
    return Schedule(epochs * steps_per_epoch, length.patience or patience, True)
