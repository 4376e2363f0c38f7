"""The models that come with heta_pyg. None of them has a word of ranks."""

from .hgt import HGT, NormedHGT
from .mag240m import MAG240MRGAT, MAG240MRSAGE
from .rgat import RGAT, MLPerfRGAT
from .rgcn import RGCN, NormedRGCN
from .sehgnn import LargeSeHGNN, SeHGNN

__all__ = [
    "HGT",
    "MAG240MRGAT",
    "MAG240MRSAGE",
    "RGAT",
    "RGCN",
    "LargeSeHGNN",
    "MLPerfRGAT",
    "NormedHGT",
    "NormedRGCN",
    "SeHGNN",
]
