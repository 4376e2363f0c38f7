"""Which convs ran fused."""

from torch import nn

from heta_pyg.data.schema import relation_name
from heta_pyg.dropin.runner import Runner
from heta_pyg.nn.fused import why_not_fused
from heta_pyg.nn.shard import RelationShard

FUSED = "fused"


def fusion_report(model: nn.Module) -> dict[str, str]:
    """For each relation of each layer of ours in a model: `"fused"`, or why it was not, in the layer's last call.

    .. code-block:: python

        out = model(data.x_dict, data.edge_index_dict)
        for conv, how in fusion_report(model).items():
            print(conv, how)

    A call that the ranks divided adds `", sharded"`. A reason that holds for a whole layer stands under its name.
    """
    report: dict[str, str] = {}
    for name, module in model.named_modules():
        name, runner = name or type(module).__name__, vars(module).get("runner")
        if isinstance(module, RelationShard):
            report |= {f"{name} {relation_name(r)}": why_not_fused(module.convs[r]) or FUSED for r in module.convs}
        elif isinstance(runner, Runner) and isinstance(runner.last, str):
            report[name] = runner.last
        elif isinstance(runner, Runner) and not isinstance(runner.last, str):
            sharded = ", sharded" * runner.was_shared
            report |= {f"{name} {relation_name(r)}": (reason or FUSED) + sharded for r, reason in runner.last.items()}
    return report
