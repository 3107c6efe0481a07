"""Reading ahead, so that the devices do not wait for a disk."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from bbdm_jax.errors import UserError

Item = TypeVar("Item")
Read = TypeVar("Read")
MAX_THREADS = 8


def read_ahead(read: Callable[[Item], Read], items: Iterable[Item], depth: int = 4) -> Iterator[Read]:
    """`map`, with up to `depth` more items being read on other threads."""
    waiting: deque[Future[Read]] = deque()
    with ThreadPoolExecutor(min(depth, MAX_THREADS)) as pool:
        for item in items:
            waiting.append(pool.submit(read, item))
            if len(waiting) > depth:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def returning_errors(read: Callable[[Item], Read]) -> Callable[[Item], Read | UserError]:
    """Returns a bad file's error in place of raising it, so that the other files are still read."""

    def tried(item: Item) -> Read | UserError:
        try:
            return read(item)
        except UserError as error:
            return error

    return tried
