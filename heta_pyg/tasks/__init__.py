"""What is asked of a graph. `docs/architecture.md` shows how to add a task."""
