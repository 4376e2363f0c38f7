"""The command line's arguments and options. None stands for "not given", and `Options` has the defaults."""

from pathlib import Path
from typing import Annotated, Any

import typer

from heta_pyg.options import DEFAULT_EPOCHS, MAX_RANKS, Options

_MODEL, _TRAINING, _SPREAD = "Model", "Training", "Spreading"


def _option(text: str, panel: str, default: object = None, *names: str, **more: Any) -> Any:
    shown = False if default is None else str(default)
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=shown, **more)


Data = Annotated[str, typer.Argument(metavar="DATA", help="`demo`, a partition folder or a saved HeteroData (.pt).")]
Out = Annotated[Path, typer.Option(help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier command wrote to --out.")]

Target = Annotated[str | None, _option("The node type to classify.", _MODEL, "the only type with y")]
Model = Annotated[str | None, _option("rgcn, or your own as pkg.mod:Class.", _MODEL, Options.model)]
Fanout = Annotated[
    str | None,
    _option("Neighbors per relation, one number for each layer, from the seeds out; -1 is all.", _MODEL, "25,20"),
]
Hidden = Annotated[int | None, _option("Hidden width.", _MODEL, Options.hidden)]
EmbedDim = Annotated[
    int | None, _option("Width of the rows learned for types without features.", _MODEL, Options.embed_dim)
]
Heads = Annotated[int | None, _option("Attention heads.", _MODEL, Options.heads)]
Metapaths = Annotated[
    list[str] | None,
    _option("Relations from the target outward, as in cites,writes. Repeatable.", _MODEL, "all", "--metapath"),
]
Dropout = Annotated[float | None, _option("Dropout rate.", _MODEL, Options.dropout)]

BatchSize = Annotated[int | None, _option("Seeds in a step, on all ranks together.", _TRAINING, Options.batch_size)]
Lr = Annotated[float | None, _option("Adam's learning rate.", _TRAINING, Options.lr)]
Seed = Annotated[int | None, _option("Decides every random draw.", _TRAINING, Options.seed)]
Epochs = Annotated[
    int | None, _option("Passes over the training nodes.", _TRAINING, f"{DEFAULT_EPOCHS} without --max-steps")
]
MaxSteps = Annotated[int | None, _option("Stop at this step, counted from the run's first.", _TRAINING)]
NoEval = Annotated[bool | None, _option("Skip validation and test.", _TRAINING, None, "--no-eval")]
Precision = Annotated[str | None, _option("fp32 or fp64.", _TRAINING, Options.precision)]
CheckpointEvery = Annotated[int | None, _option("Steps between checkpoints.", _TRAINING, "each epoch", metavar="STEPS")]
Resume = Annotated[bool, _option("Continue the run in --out, if there is one.", _TRAINING, None, "--resume")]

Ranks = Annotated[int | None, _option("Processes on this machine.", _SPREAD, 1, min=1, max=MAX_RANKS)]
Parts = Annotated[int | None, _option("Parts of the graph, which the ranks share.", _SPREAD, "chosen by the plan")]
RequiredParts = Annotated[int, _option("Parts of the graph, usually one for each machine.", _SPREAD)]
Layout = Annotated[str | None, _option("auto or meta.", _SPREAD, Options.layout)]
Untied = Annotated[
    bool | None, _option("Each part trains its own copies: less traffic, another model.", _SPREAD, None, "--untied")
]
Timeout = Annotated[float | None, _option("How long to wait for a rank.", _SPREAD, 600, metavar="SECONDS")]
