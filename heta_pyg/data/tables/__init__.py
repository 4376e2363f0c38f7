"""Graphs from users' tables, as a `graph.yaml` describes them. `docs/tables.md` is the reference."""

from heta_pyg.data.tables.reader import read_tables

__all__ = ["read_tables"]
