"""Graphs: their schema, their arrays, and the readers that make them."""
