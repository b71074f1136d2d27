"""Keeping a GPU busy, with batches that fit its memory."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby, islice
from typing import TypeVar

import torch

from crownflow.training.networks.device import CPU
from crownflow.warning import warn

Item = TypeVar("Item")
Result = TypeVar("Result")
MAX_HALVINGS = 4  # of a training batch
HALVED = "The GPU's memory was too small for training, which went on with smaller batches. The model may be weaker."
_halvings = 0  # one process has one GPU


def read_ahead(items: Iterable[Item], device: torch.device, count: int = 1) -> Iterator[Item]:
    """While a GPU works, a thread makes the next `count` items. A CPU has no core to spare for that."""
    source = iter(items)
    if device == CPU:
        yield from source
        return
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(list, islice(source, count))
        while ready := coming.result():
            coming = reader.submit(list, islice(source, count))
            yield from ready


def in_batches(
    work: Callable[[list[Item]], Iterable[Result]],
    items: Iterable[Item],
    size: int,
    *,
    shape: Callable[[Item], Hashable] = lambda item: None,
) -> Iterator[Result]:
    """The results of `work` on up to `size` successive items of one `shape` at a time.

    Where the GPU's memory runs out, the size is halved for good. If one item does not fit, torch's error is raised.
    """
    for _, alike in groupby(items, shape):
        waiting: list[Item] = []
        while waiting := waiting + list(islice(alike, max(0, size - len(waiting)))):
            batch = waiting[:size]
            try:
                results = list(work(batch))
            except torch.OutOfMemoryError:
                if len(batch) == 1:
                    raise
                size = len(batch) // 2
            else:
                waiting = waiting[len(batch) :]
                yield from results


def training_batch(wanted: int) -> int:
    """How many examples a loss should draw: fewer, once `with_halving` has run out of memory."""
    return max(1, wanted >> _halvings)


def with_halving(step: Callable[[], Result]) -> Result:
    """Repeats a step of training that runs out of the GPU's memory, each time with half the `training_batch`."""
    global _halvings
    while True:
        try:
            return step()
        except torch.OutOfMemoryError:
            if _halvings == MAX_HALVINGS:
                raise
        _halvings += 1
        warn(HALVED)
