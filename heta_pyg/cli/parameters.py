"""The command line's arguments and options. None stands for "not given", and `Options` has the defaults."""

from pathlib import Path
from typing import Annotated, Any

import typer

from heta_pyg.options import DEFAULT_EPOCHS, MAX_RANKS, SMALL_DATA_STEPS, Options
from heta_pyg.recipes import RECIPES

_TASK, _MODEL, _TRAINING, _SPREAD, _DEVICE = "Task", "Model", "Training", "Spreading", "Device and cache"


def _option(text: str, panel: str, default: object = None, *names: str, **more: Any) -> Any:
    shown = False if default is None else str(default)
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=shown, **more)


Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="demo, a graph.yaml, a saved HeteroData (.pt), a partition folder, or a benchmark's name with --root.",
    ),
]
Out = Annotated[Path, typer.Option(help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier command wrote to --out.")]

Root = Annotated[
    Path | None, typer.Option(help="The folder that holds ogbn-mag, ogbl-biokg, mag240m, igb-het or hgb:NAME.")
]
Download = Annotated[bool | None, typer.Option("--download", help="Fetch the benchmark if it is not in --root.")]
Recipe = Annotated[str | None, typer.Option(help=f"A published setting: {', '.join(RECIPES)}.", metavar="NAME")]
Picture = Annotated[Path | None, typer.Option(help="Draw the metatree, coloured by part, as .svg or .html.")]

Target = Annotated[
    str | None, _option("The node type, or the relation as src:name:dst, to answer for.", _TASK, "what the data marks")
]
Task = Annotated[str | None, _option("classification, multilabel, regression or links.", _TASK, "what suits the data")]
Metric = Annotated[
    str | None,
    _option(
        "Picks the best model: accuracy, macro_f1, micro_f1, roc_auc, average_precision, rmse, mae, r2, "
        "mrr, hits@K, recall@K, ndcg@K or loss.",
        _TASK,
        "what suits the task",
    ),
]
Balance = Annotated[bool | None, _option("Weight rare answers as much as common ones.", _TASK, None, "--balance")]
Decoder = Annotated[
    str | None, _option("Scores a link: dot, cosine, distmult or complex.", _TASK, "what suits the relations")
]
Negatives = Annotated[int | None, _option("False ends that a batch of links is set against.", _TASK, 1024)]
TimeAttr = Annotated[
    str | None, _option("Read a HeteroData as of each node's time in this attribute.", _TASK, metavar="NAME")
]
TemporalStrategy = Annotated[
    str | None, _option("Which earlier neighbors a fanout takes: uniform, or the last.", _TASK, "uniform")
]

Model = Annotated[str | None, _option("rgcn, rgat, hgt, sehgnn, or your own as pkg.mod:Class.", _MODEL, Options.model)]
Fanout = Annotated[
    str | None,
    _option(
        "Neighbors per relation, a number for each layer, from the seeds out; -1 is all. For edges, none is no layer.",
        _MODEL,
        "25,20; for edges 10,10 or none",
    ),
]
Hidden = Annotated[int | None, _option("Hidden width.", _MODEL, Options.hidden)]
EmbedDim = Annotated[
    int | None, _option("Width of the rows learned for types without features.", _MODEL, Options.embed_dim)
]
Learn = Annotated[
    list[str] | None, _option("Learn rows for this type beside its features. Repeatable.", _MODEL, metavar="TYPE")
]
Heads = Annotated[int | None, _option("Attention heads.", _MODEL, Options.heads)]
Metapaths = Annotated[
    list[str] | None,
    _option("Relations from the target outward, as in cites,writes. Repeatable.", _MODEL, "all", "--metapath"),
]
Dropout = Annotated[float | None, _option("Dropout rate.", _MODEL, Options.dropout)]

BatchSize = Annotated[int | None, _option("Cases in a step, on all ranks together.", _TRAINING, Options.batch_size)]
Lr = Annotated[float | None, _option("Adam's learning rate.", _TRAINING, Options.lr)]
WeightDecay = Annotated[float | None, _option("Adam's weight decay, outside the learned rows.", _TRAINING, 0)]
Seed = Annotated[int | None, _option("Decides every random draw.", _TRAINING, Options.seed)]
Epochs = Annotated[
    int | None,
    _option(
        "Passes over the training cases.",
        _TRAINING,
        f"{DEFAULT_EPOCHS}, or up to {SMALL_DATA_STEPS} steps if that is more",
    ),
]
MaxSteps = Annotated[int | None, _option("Stop at this step, counted from the run's first.", _TRAINING)]
Patience = Annotated[
    int | None, _option("Stop after this many epochs without a better validation score.", _TRAINING, metavar="EPOCHS")
]
NoEval = Annotated[bool | None, _option("Skip validation and test.", _TRAINING, None, "--no-eval")]
Precision = Annotated[str | None, _option("fp32, bf16 or fp64.", _DEVICE, Options.precision)]
CheckpointEvery = Annotated[
    int | None, _option("Steps between checkpoints.", _TRAINING, "each epoch, at most every 5 s", metavar="STEPS")
]
Eval = Annotated[
    str | None, _option("full uses all neighbors, layer by layer; or sampled.", _TRAINING, Options.eval, "--eval")
]
Runs = Annotated[int, _option("Repeat with consecutive seeds, and print mean and deviation.", _TRAINING, 1, min=1)]
TensorBoard = Annotated[bool | None, _option("Log to RUN/tensorboard as well.", _TRAINING, None, "--tensorboard")]
Resume = Annotated[bool, _option("Continue the run in --out, if there is one.", _TRAINING, None, "--resume")]
StartFrom = Annotated[
    Path | None, _option("Start from the best model of this run.", _TRAINING, None, "--from", metavar="RUN")
]

Ranks = Annotated[int | None, _option("Processes on this machine.", _SPREAD, 1, min=1, max=MAX_RANKS)]
Parts = Annotated[int | None, _option("Parts of the graph, which the ranks share.", _SPREAD, "chosen by the plan")]
RequiredParts = Annotated[int, _option("Parts of the graph, usually one for each machine.", _SPREAD)]
Layout = Annotated[str | None, _option("auto, meta or source.", _SPREAD, Options.layout)]
Untied = Annotated[
    bool | None, _option("Each part trains its own copies: less traffic, another model.", _SPREAD, None, "--untied")
]
Timeout = Annotated[float | None, _option("How long to wait for a rank.", _SPREAD, 600, metavar="SECONDS")]
MaxPartSize = Annotated[str | None, _option("Cut relations so that no part is larger.", _SPREAD, metavar="SIZE")]

Device = Annotated[str | None, _option("auto, cpu, cuda or another that torch knows.", _DEVICE, Options.device)]
CacheSize = Annotated[
    str | None,
    _option("For each rank. On the CPU it moves the tables to files.", _DEVICE, "4GB on a GPU", metavar="SIZE"),
]
CachePolicy = Annotated[str | None, _option("miss-penalty, hotness or none.", _DEVICE, Options.cache_policy)]
