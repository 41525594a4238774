"""Work in a thread of its own, which goes on while the caller's event loop is busy."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Start the work. It does not keep a program from ending."""
    future: Future[Result] = Future()

    def carry_out() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=carry_out, daemon=True).start()
    return future


async def until(condition: Callable[[], object]) -> None:
    """Wait for something that another thread or process brings about."""
    while not condition():
        await asyncio.sleep(0.005)
