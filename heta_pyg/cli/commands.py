"""The commands. Each hands its options to the library, which it imports only then."""

import json
import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from heta_pyg import __version__
from heta_pyg.cli import parameters as p
from heta_pyg.cli.drafting import init
from heta_pyg.cli.process import import_libraries, keep_freed_memory
from heta_pyg.distributed.cores import keep_to_own_cores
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


app.command()(init)


@app.command()
def train(
    context: typer.Context,
    data: p.Data,
    out: p.Out,
    overwrite: p.Overwrite = False,
    root: p.Root = None,
    download: p.Download = None,
    recipe: p.Recipe = None,
    target: p.Target = None,
    task: p.Task = None,
    time_attr: p.TimeAttr = None,
    metric: p.Metric = None,
    balance: p.Balance = None,
    decoder: p.Decoder = None,
    negatives: p.Negatives = None,
    temporal_strategy: p.TemporalStrategy = None,
    model: p.Model = None,
    fanout: p.Fanout = None,
    hidden: p.Hidden = None,
    embed_dim: p.EmbedDim = None,
    learn: p.Learn = None,
    heads: p.Heads = None,
    metapaths: p.Metapaths = None,
    dropout: p.Dropout = None,
    batch_size: p.BatchSize = None,
    lr: p.Lr = None,
    weight_decay: p.WeightDecay = None,
    seed: p.Seed = None,
    epochs: p.Epochs = None,
    max_steps: p.MaxSteps = None,
    patience: p.Patience = None,
    no_eval: p.NoEval = None,
    eval: p.Eval = None,
    runs: p.Runs = 1,
    tensorboard: p.TensorBoard = None,
    checkpoint_every: p.CheckpointEvery = None,
    resume: p.Resume = False,
    start_from: p.StartFrom = None,
    ranks: p.Ranks = None,
    parts: p.Parts = None,
    layout: p.Layout = None,
    max_part_size: p.MaxPartSize = None,
    untied: p.Untied = None,
    timeout: p.Timeout = None,
    device: p.Device = None,
    precision: p.Precision = None,
    cache_size: p.CacheSize = None,
    cache_policy: p.CachePolicy = None,
) -> None:
    """Train, evaluate and save. On several machines, start it with torchrun."""
    options = _given(context)
    _become_ranks(context, ranks)
    import_libraries()
    from heta_pyg.devices import make_current
    from heta_pyg.verbs.train import train

    make_current(device or "auto")
    keep_freed_memory()
    train(data, out, resume=resume, overwrite=overwrite, runs=runs, start_from=start_from, **options)


@app.command()
def plan(
    context: typer.Context,
    data: p.Data,
    picture: p.Picture = None,
    parts: p.Parts = None,
    ranks: p.Ranks = None,
    layout: p.Layout = None,
    max_part_size: p.MaxPartSize = None,
    untied: p.Untied = None,
    root: p.Root = None,
    download: p.Download = None,
    recipe: p.Recipe = None,
    target: p.Target = None,
    task: p.Task = None,
    time_attr: p.TimeAttr = None,
    model: p.Model = None,
    fanout: p.Fanout = None,
    hidden: p.Hidden = None,
    embed_dim: p.EmbedDim = None,
    learn: p.Learn = None,
    heads: p.Heads = None,
    metapaths: p.Metapaths = None,
    batch_size: p.BatchSize = None,
) -> None:
    """Print who would hold what, with memory and traffic for each rank. Writes no partition."""
    options = _given(context)
    import_libraries()
    from heta_pyg.cli.plan_view import show_plans
    from heta_pyg.reports import PICTURE_SUFFIXES, check_output, write_plan_picture

    if picture:
        check_output(picture, PICTURE_SUFFIXES)
    chosen = show_plans(data, options, ranks)
    if picture:
        write_plan_picture(chosen, picture)
        print(f"Drew the {chosen.layout} plan in {picture}")


@app.command()
def partition(
    context: typer.Context,
    data: p.Data,
    parts: p.RequiredParts,
    out: p.Out,
    overwrite: p.Overwrite = False,
    layout: p.Layout = None,
    max_part_size: p.MaxPartSize = None,
    root: p.Root = None,
    download: p.Download = None,
    recipe: p.Recipe = None,
    target: p.Target = None,
    task: p.Task = None,
    time_attr: p.TimeAttr = None,
    model: p.Model = None,
    fanout: p.Fanout = None,
    hidden: p.Hidden = None,
    embed_dim: p.EmbedDim = None,
    learn: p.Learn = None,
    heads: p.Heads = None,
    metapaths: p.Metapaths = None,
    batch_size: p.BatchSize = None,
) -> None:
    """Split a graph into parts that `heta train` maps from disk."""
    options = _given(context)
    import_libraries()
    from heta_pyg.cli.plan_view import show_partition
    from heta_pyg.partitioning.write import check_destination
    from heta_pyg.verbs.partition import planned, store

    check_destination(out, overwrite)
    with planned(data, options, out) as problem:
        show_partition(problem)
        store(problem, out, overwrite)
    print(f"Wrote {parts} part{'s' * (parts > 1)} to {out}")


@app.command()
def predict(
    context: typer.Context,
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder that `heta train` wrote.")],
    out: Annotated[
        Path | None, typer.Option(help="A .csv or .parquet file for the answers, under your own ids.")
    ] = None,
    embeddings: Annotated[
        Path | None, typer.Option(help="A .npy, .parquet or .csv file for the hidden vectors.")
    ] = None,
    data: Annotated[str | None, typer.Option(help="Later or other DATA. By default the run's, as it is now.")] = None,
    cases: Annotated[
        Path | None, typer.Option(help="A table of what to answer for: id, id and time, or src, relation and dst.")
    ] = None,
    top: Annotated[
        int | None, typer.Option(help="For links, the K best new ones of each src or dst.", metavar="K", min=1)
    ] = None,
    of: Annotated[str | None, typer.Option(help="The node type for --embeddings.", metavar="TYPE")] = None,
    details: Annotated[
        bool, typer.Option("--details", help="Add each row's split, its true answer and every probability.")
    ] = False,
    root: p.Root = None,
    overwrite: p.Overwrite = False,
    eval: p.Eval = None,
    ranks: p.Ranks = None,
    timeout: p.Timeout = None,
    device: p.Device = None,
    cache_size: p.CacheSize = None,
) -> None:
    """Answer with a run's best model, for its own data or for later data."""
    if out is None and embeddings is None:
        raise HetaError("There is nothing to write. Give --out, --embeddings or both.")
    options = _given(context)
    _become_ranks(context, ranks or (None if "WORLD_SIZE" in os.environ else _untied_parts(run)))
    import_libraries()
    from heta_pyg.devices import make_current
    from heta_pyg.verbs.predict import predict

    make_current(device or "auto")
    asked: dict[str, Any] = {"cases": cases, "top": top, "details": details, "of": of}
    found = predict(run, out, embeddings=embeddings, data=data, overwrite=overwrite, **asked, **options)
    if os.environ.get("RANK", "0") == "0":
        what = "predictions" if top is None else "lists"
        print(f"Wrote {len(found.ids):,} {what} to {out}" if out else f"Wrote the vectors to {embeddings}")


@app.command()
def check(context: typer.Context, ranks: p.Ranks = None, device: p.Device = None, timeout: p.Timeout = None) -> None:
    """Test this machine's devices and links against one CPU process. On several machines, start it with torchrun."""
    options = make_options(_given(context))
    _become_ranks(context, ranks)
    import_libraries()
    from heta_pyg.devices import make_current
    from heta_pyg.verbs.check import check

    make_current(options.device)
    check(options.device, options.timeout)


@app.command()
def demo(folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write.")]) -> None:
    """Write the demo's tables and graph.yaml, as a start for your own."""
    from heta_pyg.data.demo import write_demo

    print(f"Wrote the demo. Next: heta train {shlex.quote(str(write_demo(folder)))} --out run")


def _untied_parts(run: Path) -> int | None:
    """An untied model needs a rank for each of its parts. A run that cannot be read is reported later."""
    try:
        return len(json.loads((run / "run.json").read_bytes())["teams"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _given(context: typer.Context) -> dict[str, Any]:
    """The options that were given, checked before anything slow starts."""
    given = {name: value for name, value in context.params.items() if name in OPTION_NAMES and value not in (None, ())}
    given = {name: str(value) if isinstance(value, Path) else value for name, value in given.items()}
    make_options(given)
    return given


def _become_ranks(context: typer.Context, ranks: int | None) -> None:
    """With `--ranks`, run this same command in that many processes and exit. A rank takes its cores and goes on."""
    if is_local_rank() or ranks in (None, 1):
        keep_to_own_cores()
        return
    if "WORLD_SIZE" in os.environ:
        raise HetaError("torchrun has already started the ranks. Leave out --ranks, and use its --nproc-per-node.")
    if re.fullmatch(r"cuda:\d+", device := str(context.params.get("device"))):
        raise HetaError(
            f"{ranks} local ranks need a GPU each, and --device {device} offers fewer. "
            f"Pass --device cuda, and choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    assert ranks is not None
    raise typer.Exit(run_local_ranks(context.obj, ranks))
