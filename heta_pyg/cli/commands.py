"""The commands. Each hands its options to the library, which it imports only then."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from heta_pyg import __version__
from heta_pyg.cli import parameters as p
from heta_pyg.cli.allocator import keep_freed_memory
from heta_pyg.distributed.launch import is_local_rank, run_local_ranks
from heta_pyg.errors import HetaError
from heta_pyg.options import OPTION_NAMES, make_options

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"heta-pyg {__version__}")
        raise typer.Exit


@app.callback()
def heta(
    version: Annotated[bool, typer.Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    """Train heterogeneous graph neural networks, on a laptop or a cluster. Try: heta train demo --out run"""


@app.command()
def train(
    context: typer.Context,
    data: p.Data,
    out: p.Out,
    overwrite: p.Overwrite = False,
    target: p.Target = None,
    model: p.Model = None,
    fanout: p.Fanout = None,
    hidden: p.Hidden = None,
    embed_dim: p.EmbedDim = None,
    heads: p.Heads = None,
    metapaths: p.Metapaths = None,
    dropout: p.Dropout = None,
    batch_size: p.BatchSize = None,
    lr: p.Lr = None,
    seed: p.Seed = None,
    epochs: p.Epochs = None,
    max_steps: p.MaxSteps = None,
    no_eval: p.NoEval = None,
    precision: p.Precision = None,
    checkpoint_every: p.CheckpointEvery = None,
    resume: p.Resume = False,
    ranks: p.Ranks = None,
    parts: p.Parts = None,
    layout: p.Layout = None,
    untied: p.Untied = None,
    timeout: p.Timeout = None,
) -> None:
    """Train, evaluate and save. On several machines, start it with torchrun."""
    options = _given(context)
    _become_ranks(context, ranks)
    from heta_pyg.training.loop import train

    keep_freed_memory()
    train(data, out, resume=resume, overwrite=overwrite, **options)


@app.command()
def plan(
    context: typer.Context,
    data: p.Data,
    parts: p.Parts = None,
    ranks: p.Ranks = None,
    layout: p.Layout = None,
    untied: p.Untied = None,
    target: p.Target = None,
    model: p.Model = None,
    fanout: p.Fanout = None,
    hidden: p.Hidden = None,
    embed_dim: p.EmbedDim = None,
    heads: p.Heads = None,
    metapaths: p.Metapaths = None,
    batch_size: p.BatchSize = None,
) -> None:
    """Print who would hold what, with memory and traffic for each rank. Writes no partition."""
    options = _given(context)
    from heta_pyg.cli.plan_view import print_plan
    from heta_pyg.partitioning.inputs import open_data, plan_for

    graph, settings = open_data(data, options)
    print_plan(plan_for(graph, settings, ranks), settings, ranks)


@app.command()
def partition(
    context: typer.Context,
    data: p.Data,
    parts: p.RequiredParts,
    out: p.Out,
    overwrite: p.Overwrite = False,
    layout: p.Layout = None,
    target: p.Target = None,
    model: p.Model = None,
    fanout: p.Fanout = None,
    hidden: p.Hidden = None,
    embed_dim: p.EmbedDim = None,
    heads: p.Heads = None,
    metapaths: p.Metapaths = None,
    batch_size: p.BatchSize = None,
) -> None:
    """Split a graph into parts that `heta train` maps from disk."""
    options = _given(context)
    from heta_pyg.cli.plan_view import print_plan
    from heta_pyg.partitioning.folder import check_destination, write_partition
    from heta_pyg.partitioning.inputs import open_data, plan_for

    check_destination(out, overwrite)
    graph, settings = open_data(data, options)
    planned = plan_for(graph, settings)
    print_plan(planned, settings)
    write_partition(out, graph, planned, settings, overwrite)
    print(f"Wrote {parts} part{'s' * (parts > 1)} to {out}")


def _given(context: typer.Context) -> dict[str, Any]:
    """The options that were given, checked before anything slow starts."""
    given = {name: value for name, value in context.params.items() if name in OPTION_NAMES and value not in (None, ())}
    given = {name: str(value) if isinstance(value, Path) else value for name, value in given.items()}
    make_options(given)
    return given


def _become_ranks(context: typer.Context, ranks: int | None) -> None:
    """With `--ranks`, run this same command in that many processes and exit."""
    if is_local_rank() or ranks in (None, 1):
        return
    if "WORLD_SIZE" in os.environ:
        raise HetaError("torchrun has already started the ranks. Leave out --ranks, and use its --nproc-per-node.")
    assert ranks is not None
    raise typer.Exit(run_local_ranks(context.obj, ranks))
