"""What a command costs from its start to its exit. It needs Linux."""

import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from nnunet_joint.errors import InputError


@dataclass(frozen=True)
class Cost:
    """`largest_mb` is the peak of its largest process, and `gigabytes` the highest sum over all that was seen."""

    seconds: float
    processor_seconds: float
    largest_mb: float
    gigabytes: float


def time_command(words: Sequence[object], log: Path, variables: Mapping[str, str] | None = None) -> Cost:
    """A small Python starts it, as Linux counts the memory of a command's parent towards the command's peak."""
    launcher = [sys.executable, "-I", __file__, *map(str, words)]
    with log.open("a") as output:
        done = subprocess.run(launcher, env={**os.environ, **(variables or {})}, stdout=subprocess.PIPE, stderr=output)
    if done.returncode:
        last_lines = "\n".join(log.read_text(errors="replace").splitlines()[-6:])
        raise InputError(f"{words[0]} failed. {log} ends:\n{last_lines}")
    return Cost(**json.loads(done.stdout))


def _launch(command: Sequence[str]) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=sys.stderr)
    summed_kb = _watch_memory(process.pid)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"It ended with status {process.returncode}.")
    return Cost(
        seconds=seconds,
        processor_seconds=usage.ru_utime + usage.ru_stime,
        largest_mb=usage.ru_maxrss / 1024,
        gigabytes=max(usage.ru_maxrss, summed_kb) * 1024 / 1e9,
    )


def _watch_memory(pid: int) -> int:
    """The most kilobytes that a process and its workers hold together, looking once a second until it ends."""
    ended = os.pidfd_open(pid)
    most_kb = 0
    while not select.select([ended], [], [], 1)[0]:
        family = list(_find_family(pid))
        if len(family) > 1:
            most_kb = max(most_kb, sum(map(_read_share_kb, family)))
    os.close(ended)
    return most_kb


def _find_family(pid: int) -> Iterator[int]:
    yield pid
    with suppress(OSError):
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from _find_family(int(child))


def _read_share_kb(pid: int) -> int:
    """Memory that processes share counts once."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return 0


if __name__ == "__main__":
    print(json.dumps(asdict(_launch(sys.argv[1:]))))
