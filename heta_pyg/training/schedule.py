"""How long a run trains."""

import math
from dataclasses import dataclass

from heta_pyg.options import DEFAULT_EPOCHS, SMALL_DATA_STEPS
from heta_pyg.rules import FIRST_RULES

# With no length given, small data stops after this many steps without a better validation score.
_PATIENT_STEPS = 100


@dataclass(frozen=True)
class Length:
    """The options of these names."""

    epochs: int | None
    max_steps: int | None
    patience: int | None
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
    epochs = math.ceil(SMALL_DATA_STEPS / steps_per_epoch)
    if epochs <= DEFAULT_EPOCHS or length.rules == FIRST_RULES:
        return Schedule(DEFAULT_EPOCHS * steps_per_epoch, length.patience)
    return Schedule(epochs * steps_per_epoch, length.patience or math.ceil(_PATIENT_STEPS / steps_per_epoch), True)
