"""Making a plan from a schema and the options."""

from heta_pyg.data.schema import Schema
from heta_pyg.options import Options
from heta_pyg.partitioning.meta import meta_parts
from heta_pyg.partitioning.metatree import Metatree, resolve_metapaths
from heta_pyg.partitioning.plan import Plan


def make_plan(schema: Schema, options: Options, parts: int) -> Plan:
    depth = len(options.fanout)
    metapaths = resolve_metapaths(schema, options.metapaths, depth)
    tree = Metatree(schema, depth, metapaths)
    layers = tuple(tree.relations(layer) for layer in range(depth))
    return Plan(schema, "meta", layers, metapaths, meta_parts(tree, parts))
