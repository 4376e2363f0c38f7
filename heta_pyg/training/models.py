"""Finding and building the model that the options name, and telling the planner about it."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import nn

from heta_pyg.averaging.paths import AveragedPath
from heta_pyg.data.schema import EdgeType, NodeType, Schema, relation_name
from heta_pyg.errors import HetaError, choices
from heta_pyg.nn.attention_convs import AttentionConv
from heta_pyg.nn.decoders import Decoder, PairNetwork, link_decoder
from heta_pyg.nn.fused import fuse
from heta_pyg.nn.hgnn import HGNN, NoLayers
from heta_pyg.nn.hgt_layer import HGTLayer
from heta_pyg.nn.layer import RelationLayer
from heta_pyg.nn.norm import SharedBatchNorm
from heta_pyg.nn.pair_head import PairHead
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.nn.unprojected import projected_by_owners
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.traits import ModelTraits

BUILT_IN = {name.lower(): f"heta_pyg.models:{name}" for name in ("RGCN", "RGAT", "HGT", "SeHGNN")}


@dataclass(frozen=True)
class ModelSettings:
    """The options of these names."""

    model: Any
    model_name: str
    fanout: tuple[int, ...]
    hidden: int
    embed_dim: int
    heads: int
    dropout: float
    decoder: str | None
    seed: int


def reads_averages(model: Any) -> bool:
    """Of a model as `--model` names it."""
    make = _import(model) if isinstance(model, str) else model
    return bool(getattr(make.func if isinstance(make, partial) else make, "reads_averages", False))


def build_model(
    schema: Schema,
    roots: Sequence[NodeType],
    outputs: int,
    settings: ModelSettings,
    paths: tuple[AveragedPath, ...] = (),
    asked: Sequence[EdgeType] = (),
) -> HGNN:
    """Every rank builds the whole model from the same seed, so all start from the same weights.

    `asked` are the relations whose pairs the `outputs` are for, if they are not for nodes.
    """
    spec = ModelSpec(
        {name: nodes.input_width(settings.embed_dim) for name, nodes in schema.nodes.items()},
        tuple(schema.edges),
        roots[0],
        settings.embed_dim if asked else outputs,
        layers=len(settings.fanout) or 1,
        hidden=settings.hidden,
        heads=settings.heads,
        dropout=settings.dropout,
        seed=settings.seed,
        paths=paths,
        is_timed=schema.timed is not None,
    )
    make = _import(settings.model) if isinstance(settings.model, str) else settings.model
    with spec.seeded("model"):
        model = make(spec) if settings.fanout else NoLayers(spec)
    if not isinstance(model, HGNN):
        raise HetaError(f"The model {settings.model_name} is a {type(model).__name__}. Derive it from heta_pyg.HGNN.")
    if asked:
        with spec.seeded("pairs"):
            decoder = _decoder(len(asked), outputs, settings)
            model.pair_head = PairHead({root: schema.nodes[root].width for root in roots}, spec.outputs, decoder)
    return model


def _decoder(relations: int, outputs: int, settings: ModelSettings) -> Decoder:
    if settings.decoder is None:
        return PairNetwork(relations, settings.embed_dim, settings.hidden, outputs)
    return link_decoder(settings.decoder, relations, settings.embed_dim)


def traits_of(model: HGNN, whole: Plan) -> ModelTraits:
    unused: list[nn.Module] = []
    widths, unsplittable, combines_first = list(model.widths), [], True
    query_widths, unprojected_widths = [0] * len(widths), [0] * len(widths)
    for index, (layer, relations) in enumerate(zip(model.layers, whole.layers, strict=True)):
        if isinstance(layer, HGTLayer):
            widths[index], query_widths[index] = layer.width + 2 * layer.heads, layer.width
        elif isinstance(layer, RelationLayer):
            combines_first &= layer.agg_all.aggr in ("sum", "mean")
            unused += [layer.shard.convs[relation] for relation in layer.shard.convs if relation not in relations]
            unused += [layer.roots[node_type] for node_type in layer.roots if node_type not in whole.types(index)]
            convs = {relation: fuse(layer.shard.convs[relation]) for relation in relations}
            if projected_by_owners(convs, layer.agg_all, index):
                unprojected_widths[index] = model.widths[index - 1]
            for relation, fused in convs.items():
                if fused is None or not fused.splits:
                    name = type(layer.shard.convs[relation]).__name__
                    unsplittable.append(f"the {name} of {relation_name(relation)!r}")
                elif isinstance(fused, AttentionConv):
                    query_widths[index] = fused.query_width
        elif relations:
            unsplittable.append(f"the layer {type(layer).__name__}")
    norms = (f"The model's {name}" for name, module in model.named_modules() if isinstance(module, SharedBatchNorm))
    return ModelTraits(
        widths=tuple(widths),
        unprojected_widths=tuple(unprojected_widths),
        query_widths=tuple(query_widths),
        query_by_type=isinstance(model.layers[0], HGTLayer),
        combines_first=combines_first,
        weights=sum(weight.numel() for weight in set(model.parameters()) - set(nn.ModuleList(unused).parameters())),
        unsplittable=next(iter(unsplittable), None),
        counts_nodes=next(norms, None),
    )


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
