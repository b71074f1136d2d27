"""A second device without a GPU. Its tensors are real and compute as usual, but are marked, and CUDA's rules apply.

with second_device() as device:
    ...  # pick_device() now gives it, and an operation that mixes its tensors with the CPU's raises
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from crownflow.learning.networks import device as devices

SECOND = torch.device("cpu", 1)
MAY_MIX = {"copy_", "_foreach_copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as"}


def is_there(tensor):
    return getattr(tensor.untyped_storage(), "on_second_device", False)


def _tensors(*values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


def _placed(result, there):
    for tensor in _tensors(result):
        tensor.untyped_storage().on_second_device = there
    return result


class _Rules(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__" and getattr(function.__self__, "__name__", "") == "device":
            return SECOND if is_there(args[0]) else devices.CPU
        if name == "_parse_to" or name in MAY_MIX:
            return function(*args, **kwargs)
        if name == "__deepcopy__":
            return _placed(function(*args), is_there(args[0]))
        if name in ("numpy", "__array__") and is_there(args[0]):
            raise TypeError("can't convert a tensor of the second device to numpy")

        named = [value for value in (*args, kwargs.get("device")) if isinstance(value, torch.device | str)]
        if name in ("to", "type_as"):
            named += [SECOND if is_there(other) else devices.CPU for other in _tensors(args[1:])]
        if name == "cpu" or (named and (name in ("to", "type_as") or kwargs.get("device"))):
            there = bool(named) and torch.device(named[-1]) == SECOND
            args = [devices.CPU if isinstance(value, torch.device) else value for value in args]
            result = function(*args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))
            return result if is_there(result) == there else _placed(result.clone(), there)

        given = _tensors(args, kwargs)
        if name in ("__getitem__", "__setitem__") and is_there(args[0]):  # indices may stay on the CPU
            given = [args[0]] if name == "__getitem__" or not _tensors(args[1]) else _tensors(args[0], args[2:])
        elif name == "__setitem__":  # into a slice, this is a copy
            given = _tensors(args[0], args[1])
        if not any(map(is_there, given)):
            return function(*args, **kwargs)
        in_place = name.endswith("_") and not name.startswith("_")
        if any(tensor.ndim and not is_there(tensor) for tensor in given) or (in_place and not is_there(given[0])):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        return _placed(function(*args, **kwargs), True)


@contextmanager
def second_device():
    devices.pick_device.cache_clear()
    with patch.object(devices, "_places", list), patch.object(devices, "CPU", SECOND):
        devices.pick_device()  # which keeps its answer
    try:
        with _Rules():
            yield SECOND
    finally:
        devices.pick_device.cache_clear()
