"""Work through the blocks of a large file, a few at a time."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_THREADS = min(os.cpu_count() or 1, 8)


def merged(blocks: Iterator[bytes], least: int) -> Iterator[bytes]:
    """Join blocks until each but the last has `least` bytes."""
    waiting: list[bytes] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= least:
            yield b"".join(waiting)
            waiting = []
    if waiting:
        yield b"".join(waiting)


def in_threads(
    function: Callable[[bytes], Result], blocks: Iterator[bytes]
) -> Iterator[tuple[bytes, Result]]:
    """Each block with its result, in order. Only a block for each thread is read ahead."""
    first = list(itertools.islice(blocks, 2))
    if len(first) < 2:
        yield from ((block, function(block)) for block in first)
        return
    pending: deque[tuple[bytes, Future[Result]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for block in itertools.chain(first, blocks):
            pending.append((block, pool.submit(function, block)))
            if len(pending) > _THREADS:
                done, future = pending.popleft()
                yield done, future.result()
        for done, future in pending:
            yield done, future.result()
