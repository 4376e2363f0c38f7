"""Noticing features on a scale that Adam's small steps cannot cope with."""

from collections.abc import Iterator

import numpy as np

from heta_pyg.data.graph import Graph

_SAMPLED_VALUES = 1 << 23
# A column's root mean square, and a whole matrix's largest value.
_LARGE, _TINY = 30.0, 1e-3
_COLUMNS_NAMED = 5
_REMEDY = "Standardise them, as in x = (x - x.mean(0)) / (x.std(0) + 1e-12)."


def scale_notes(graph: Graph) -> Iterator[str]:
    for node_type, matrix in graph.features.items():
        if not matrix.size:
            continue
        sample = np.asarray(matrix[:: max(1, matrix.size // _SAMPLED_VALUES)])
        sizes = np.sqrt(np.einsum("ij,ij->j", sample, sample, dtype=np.float64) / len(sample))
        if len(large := np.flatnonzero(sizes > _LARGE)):
            named = ", ".join(map(str, large[:_COLUMNS_NAMED])) + ", ..." * (len(large) > _COLUMNS_NAMED)
            yield (
                f"The features of {node_type!r} are on a scale of about {sizes.max():.3g} in "
                f"column{'s' * (len(large) > 1)} {named}, which drowns the others. {_REMEDY}"
            )
        elif 0 < (largest := max(float(sample.max()), -float(sample.min()))) < _TINY:
            yield f"The features of {node_type!r} are on a tiny scale, of at most {largest:.3g}. {_REMEDY}"
