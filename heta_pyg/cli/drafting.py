"""`heta init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def init(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="A folder of tables, or a SQLite file.")],
    out: Annotated[Path, typer.Option(help="The file to write. It must not exist.")] = Path("graph.yaml"),
    label: Annotated[str | None, typer.Option(help="The column to predict.", metavar="TABLE.COLUMN")] = None,
) -> None:
    """Draft a graph.yaml for your tables, with their keys and features."""
    from heta_pyg.data.drafting import write_draft

    print("\n".join(write_draft(source, out, label)))
    first = "check it" if label else "give one node type a `label` there"
    print(f"Wrote {out}. Next, {first}, and run: heta train {shlex.quote(str(out))} --out run")
