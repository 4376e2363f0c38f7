"""The `heta` command. It imports torch only once a command needs it."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from heta_pyg.cli.commands import app
from heta_pyg.distributed.launch import exit_with_supervisor, is_local_rank, report_failure
from heta_pyg.errors import OUT_OF_MEMORY_REMEDY, HetaError, RankLostError, StoppedError, is_out_of_memory


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if is_local_rank():
        exit_with_supervisor()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", message="`torch.jit.script` is deprecated")
            app(arguments, prog_name="heta", obj=arguments)
    except StoppedError as stop:
        report_failure(str(stop), is_cause=True)
        sys.exit(128 + stop.signal_number)
    except HetaError as error:
        report_failure(f"Error: {error}", is_cause=not isinstance(error, RankLostError))
        sys.exit(1)
    except Exception as error:
        # Anything else is a fault in a model or in heta_pyg, where the traceback is what helps.
        out_of_memory = f"Error: Out of memory. {error} {OUT_OF_MEMORY_REMEDY}"
        report_failure(out_of_memory if is_out_of_memory(error) else traceback.format_exc().rstrip(), is_cause=True)
        sys.exit(1)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
