"""Holding a fit in the middle of a pass, so that a fault strikes at a known point."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import psutil

from sparkglm import register_link

#: Seconds. The limit only turns a hang into a failure.
PATIENCE = 180


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting until {what}."
        time.sleep(0.05)
    return found


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def gate(folder, act):
    """Gives the name of a log link. The first task to use it waits, and `act` is called with its Python worker."""
    holder, opened, driver = str(folder / "holder"), str(folder / "opened"), os.getpid()

    def inverse(eta):
        if os.getpid() != driver:
            try:
                os.symlink(str(os.getpid()), holder)
            except FileExistsError:
                return np.exp(eta)
            deadline = time.monotonic() + PATIENCE
            while not os.path.exists(opened) and time.monotonic() < deadline:
                time.sleep(0.05)
        return np.exp(eta)

    def watch():
        wait_until(lambda: os.path.islink(holder) or os.path.exists(opened), "a task reaches the gate")
        worker = psutil.Process(int(os.readlink(holder)))
        assert psutil.Process() in worker.parents()
        act(worker)
        return worker

    name = f"log-{folder.name}".lower()
    register_link(name, link=np.log, inverse=inverse, derivative=np.exp)
    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch)
        try:
            yield name, watching.result
        finally:
            open(opened, "w").close()
