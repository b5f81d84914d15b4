"""Work on a second core, in a copy of this process that shares all that it has imported and made.

Only the `atsm` command allows this. A library must not fork its caller, and forking is safe only on
Linux and with no other thread running. Otherwise the work is done in turn, to the same effect.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from atsm_bayes.support.parallel import usable_cores

_allowed = False


def allow() -> None:
    global _allowed
    _allowed = True


def is_free() -> bool:
    alone = _allowed and sys.platform == "linux" and threading.active_count() == 1
    return alone and usable_cores() > 1


def _answer(job: Callable[[], object], pipe: int) -> None:
    """In the copy, which must run none of the original's handlers as it ends."""
    global _allowed
    _allowed = False
    try:
        with os.fdopen(pipe, "wb") as answer:
            answer.write(pickle.dumps(job()))
    finally:
        os._exit(0)


@contextmanager
def beside[Outcome](job: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
    """Start `job`, and give a function that waits for its outcome, which must pickle.

    A job that fails there is run again here, so that its error is raised as usual.
    """
    if not is_free():
        yield job
        return
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            child = os.fork()  # It warns of BLAS's idle threads, which prepare for this.
        except OSError:
            child = None
    if child == 0:
        os.close(reading)
        _answer(job, writing)
    os.close(writing)
    with os.fdopen(reading, "rb") as answer:

        def outcome() -> Outcome:
            with suppress(EOFError, pickle.UnpicklingError):
                return pickle.loads(answer.read())
            return job()

        try:
            yield outcome
        finally:
            if child is not None:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def share_out(jobs: Sequence[Callable[[], object]]) -> None:
    """Run each job here or in a copy, whichever is free first, for what it leaves on disk."""
    waiting, filling = os.pipe()
    os.write(filling, bytes(range(min(len(jobs), 256))))
    os.close(filling)

    def work() -> None:
        while turn := os.read(waiting, 1):
            jobs[turn[0]]()

    try:
        with beside(work) as finished:
            work()
            finished()
    finally:
        os.close(waiting)
