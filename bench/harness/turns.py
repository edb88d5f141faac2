"""Loads that take turns many times a second, so that a machine whose speed drifts slows all alike."""

import itertools
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack

from harness.process import Failure

TURN_SECONDS = 0.04

Commands = Sequence[Sequence[str]]


def take_turns(loads: Sequence[Commands]) -> list[list[str]]:
    """Lets one load run at a time, and gives their output. All must end by themselves, at about one time."""
    with ExitStack() as stack:
        groups = [[_start(command, stack) for command in load] for load in loads]
        for group in itertools.cycle(groups):
            if any(all(child.poll() is not None for child in each) for each in groups):
                break
            _signal(group, signal.SIGCONT)
            time.sleep(TURN_SECONDS)
            _signal(group, signal.SIGSTOP)
        for group in groups:
            _signal(group, signal.SIGCONT)
        return [[_output(child) for child in group] for group in groups]


def _start(command: Sequence[str], stack: ExitStack) -> subprocess.Popen[str]:
    child = stack.enter_context(
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
    )
    stack.callback(child.kill)
    child.send_signal(signal.SIGSTOP)
    return child


def _signal(group: Sequence[subprocess.Popen[str]], number: signal.Signals) -> None:
    for child in group:
        child.send_signal(number)


def _output(child: subprocess.Popen[str]) -> str:
    printed, _ = child.communicate()
    if child.returncode != 0:
        raise Failure(f"{child.args!r} exited with {child.returncode}: {printed[-2000:]}")
    return printed
