"""The models that come with heta_pyg. None of them has a word of ranks."""

from .rgcn import RGCN

__all__ = ["RGCN"]
