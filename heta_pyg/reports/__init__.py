"""What a run hands back: predictions, scores, a report and pictures. Importing this does not import torch."""

from heta_pyg.reports.outputs import (
    EMBEDDING_SUFFIXES,
    PREDICTION_SUFFIXES,
    as_table,
    check_output,
    vector_columns,
    write_embeddings,
    write_predictions,
)
from heta_pyg.reports.page import write_report
from heta_pyg.reports.plan_picture import PICTURE_SUFFIXES, write_plan_picture
from heta_pyg.reports.run_report import RunReport
from heta_pyg.reports.score_table import score_lines
from heta_pyg.reports.tensorboard_log import TensorBoardLog

__all__ = [
    "EMBEDDING_SUFFIXES",
    "PICTURE_SUFFIXES",
    "PREDICTION_SUFFIXES",
    "RunReport",
    "TensorBoardLog",
    "as_table",
    "check_output",
    "score_lines",
    "vector_columns",
    "write_embeddings",
    "write_plan_picture",
    "write_predictions",
    "write_report",
]
