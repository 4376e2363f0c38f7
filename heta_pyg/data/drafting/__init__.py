"""Drafting a `graph.yaml` from a folder of tables or a SQLite file."""

from heta_pyg.data.drafting.writing import write_draft

__all__ = ["write_draft"]
