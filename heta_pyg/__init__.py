"""Fast, exact, distributed training of heterogeneous graph neural networks on PyTorch Geometric."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Imported on first use, so that `heta --help` does not wait for torch.
_HOMES = {
    "AggAll": "nn.agg_all",
    "CachedAdam": "cache.optimizer",
    "CachedEmbedding": "cache.embedding",
    "FeatureCache": "cache.features",
    "Engine": "training.engine",
    "HGNN": "nn.hgnn",
    "HGTConv": "dropin.hgt_conv",
    "HetaError": "errors",
    "HeteroConv": "dropin.hetero_conv",
    "LinkNeighborLoader": "dropin.loader",
    "ModelSpec": "nn.spec",
    "NeighborLoader": "dropin.loader",
    "RelationShard": "nn.shard",
    "fetch_features": "cache.features",
    "fusion_report": "dropin.report",
    "load": "verbs.load",
    "load_part": "verbs.partition",
    "partition": "verbs.partition",
    "predict": "verbs.predict",
    "to_hetero": "dropin.traced",
    "train": "verbs.train",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from heta_pyg.cache.embedding import CachedEmbedding as CachedEmbedding
    from heta_pyg.cache.features import FeatureCache as FeatureCache
    from heta_pyg.cache.features import fetch_features as fetch_features
    from heta_pyg.cache.optimizer import CachedAdam as CachedAdam
    from heta_pyg.dropin.hetero_conv import HeteroConv as HeteroConv
    from heta_pyg.dropin.hgt_conv import HGTConv as HGTConv
    from heta_pyg.dropin.loader import LinkNeighborLoader as LinkNeighborLoader
    from heta_pyg.dropin.loader import NeighborLoader as NeighborLoader
    from heta_pyg.dropin.report import fusion_report as fusion_report
    from heta_pyg.dropin.traced import to_hetero as to_hetero
    from heta_pyg.errors import HetaError as HetaError
    from heta_pyg.nn.agg_all import AggAll as AggAll
    from heta_pyg.nn.hgnn import HGNN as HGNN
    from heta_pyg.nn.shard import RelationShard as RelationShard
    from heta_pyg.nn.spec import ModelSpec as ModelSpec
    from heta_pyg.training.engine import Engine as Engine
    from heta_pyg.verbs.load import load as load
    from heta_pyg.verbs.partition import load_part as load_part
    from heta_pyg.verbs.partition import partition as partition
    from heta_pyg.verbs.predict import predict as predict
    from heta_pyg.verbs.train import train as train


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'heta_pyg' has no attribute {name!r}")
    return getattr(import_module(f"heta_pyg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_HOMES]
