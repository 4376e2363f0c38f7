"""Replacements for PyG's `HeteroConv` and `NeighborLoader`, for scripts that change nothing but an import."""
