"""Where a model's input rows live: features, and learned tables with their Adam state."""
