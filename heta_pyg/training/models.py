"""Finding and building the model that the options name."""

import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import nn

from heta_pyg.data.schema import Schema
from heta_pyg.errors import HetaError, choices
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.nn.layer import RelationLayer
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.options import Options
from heta_pyg.partitioning.plan import Plan

BUILT_IN = {"rgcn": "heta_pyg.models:RGCN"}


def make_spec(schema: Schema, options: Options) -> ModelSpec:
    return ModelSpec(
        in_channels={name: nodes.width or options.embed_dim for name, nodes in schema.nodes.items()},
        relations=tuple(schema.edges),
        target=schema.target,
        classes=schema.classes,
        layers=len(options.fanout),
        hidden=options.hidden,
        heads=options.heads,
        dropout=options.dropout,
        seed=options.seed,
    )


def build_model(model: str | Callable[..., HGNN], spec: ModelSpec, **arguments: Any) -> HGNN:
    """Every rank builds the whole model from the same seed, so all start from the same weights."""
    make = _import(model) if isinstance(model, str) else model
    with spec.seeded("model"):
        built = make(spec, **arguments)
    if not isinstance(built, HGNN):
        raise HetaError(f"The model {model!r} is a {type(built).__name__}. Derive it from heta_pyg.HGNN.")
    return built


def count_used_weights(plan: Plan, options: Options) -> int:
    """The weights outside the tables, less those of relations and types that a layer does not use."""
    model = build_model(options.model, make_spec(plan.schema, options))
    unused, types = [], {plan.schema.target}
    for layer, relations in zip(reversed(model.layers), reversed(plan.layers), strict=True):
        if isinstance(layer, RelationLayer):
            unused += [layer.shard.convs[relation] for relation in layer.shard.convs if relation not in relations]
            unused += [layer.roots[node_type] for node_type in layer.roots if node_type not in types]
        types |= {relation[0] for relation in relations}
    return sum(weight.numel() for weight in set(model.parameters()) - set(nn.ModuleList(unused).parameters()))


def model_name(model: str | Callable[..., HGNN]) -> str:
    """What a run's files call the model."""
    if isinstance(model, str):
        return model
    if model.__module__.startswith("heta_pyg.models."):
        return model.__name__.lower()
    return f"{model.__module__}:{getattr(model, '__qualname__', type(model).__name__)}"


def _import(name: str) -> Callable[..., HGNN]:
    module_name, colon, attribute = BUILT_IN.get(name.lower(), name).partition(":")
    if not (module_name and colon and attribute):
        raise HetaError(f"--model {name} is not known. {choices(name, BUILT_IN)} Or name your own as pkg.mod:Class.")
    # `python -m heta_pyg` finds modules in the working folder, and `heta` is the same program.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found: Any = reduce(getattr, attribute.split("."), import_module(module_name))
    except (ImportError, AttributeError, TypeError) as error:
        raise HetaError(
            f"Cannot load --model {name}: {error}. Run from the folder that holds the module, or install it."
        ) from error
    if not callable(found) or (isinstance(found, type) and not issubclass(found, HGNN)):
        raise HetaError(f"--model {name} is not a model for heta_pyg. Derive it from heta_pyg.HGNN.")
    return found
