"""Headers and ids are on the host, and a group that a script made with `"nccl"` can send only from a GPU."""

import atexit
import weakref
from typing import Any

import torch.distributed as dist

_BESIDE: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
# This ends Gloo's threads. One that frees a tensor while Python shuts down would abort the process.
atexit.register(_BESIDE.clear)


def backends_of(group: Any) -> dict[str, str]:
    """By type of device."""
    if not isinstance(group, dist.ProcessGroup):
        return {"cpu": "gloo"}
    return dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))


def host_group_of(group: Any) -> Any:
    """For a group that cannot send from the host: a Gloo group of the same ranks, which no script sees.

    All members make it at the same point, which is their first exchange.
    """
    if group not in _BESIDE:
        store = group.get_group_store()
        own = dist.PrefixStore("heta_pyg/host", store)
        _BESIDE[group] = dist.ProcessGroupGloo(own, group.rank(), group.size(), store.timeout)
    return _BESIDE[group]
