"""Sharing a job's pieces of work among its threads."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from crownflow.training.networks.device import CPU
from crownflow.training.networks.feeding import read_ahead

Item = TypeVar("Item")
Piece = TypeVar("Piece")
Result = TypeVar("Result")


def share_among_threads(
    items: list[Item], read: Callable[[Item], Piece], work: Callable[[Item, Piece], Result], device: torch.device
) -> list[Result]:
    """The results of `work` on each item and what `read` gives for it, in order.

    On a CPU each thread takes whole items, because torch's own threads wait for each other in every layer and idle
    outside the network. Only one thread reads at a time.
    """
    threads = torch.get_num_threads()
    workers, reading = min(threads, len(items)), threading.Lock()
    if device != CPU or workers < 2:
        return [work(item, piece) for item, piece in zip(items, read_ahead(map(read, items), device))]

    def do(item: Item) -> Result:
        with reading:
            piece = read(item)
        return work(item, piece)

    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(threads // workers,))
    try:
        return list(pool.map(do, items))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
