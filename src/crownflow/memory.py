"""What becomes of freed memory."""

import ctypes
from contextlib import suppress


def keep_freed_memory() -> None:
    """glibc hands each large array back to the kernel, which then clears every page again for the next."""
    trim_threshold, mmap_threshold = -1, -3
    with suppress(OSError, AttributeError, TypeError):
        for option in (trim_threshold, mmap_threshold):
            ctypes.CDLL(None).mallopt(option, 256 << 20)


def release_freed_memory() -> None:
    """glibc keeps what small objects have left, and cannot use it for large arrays. Elsewhere this does nothing."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
