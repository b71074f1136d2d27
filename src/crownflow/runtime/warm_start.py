"""Local jobs that start from a process with the libraries already loaded.

Importing numba, GDAL and the rest takes a job longer than its work on a tile. A run therefore keeps processes that
have imported them, and forks one for each job. Where they are absent, as on a cluster, a job simply runs itself.
This module imports next to nothing, since every job pays for it.
"""

import json
import os
import socket
import sys

ADDRESS = "CROWNFLOW_WARM_START"
DESCRIPTORS = (0, 1, 2)
# On a busy machine, a thread that spins takes the core from the very thread that it waits for.
WAITING = {"OMP_WAIT_POLICY": "PASSIVE", "KMP_BLOCKTIME": "0"}
# -P keeps the current folder off the search path, where a user's yaml.py would replace the library.
PYTHON = (sys.executable, "-P")


def hand_over(group: str = "layers") -> None:
    """Have the running script run by the warm process with this group of libraries, and exit as it does.

    Returns if there is no such process.
    """
    if not (folder := os.environ.pop(ADDRESS, None)):
        return
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(f"{folder}/{group}")
        except OSError:
            return
        os.environ["CROWNFLOW_EARLIER_CPU"] = str(sum(os.times()[:2]))  # for usage.py, which is slow to import
        request = {"script": sys.argv[0], "folder": os.getcwd(), "environment": dict(os.environ)}  # noqa: PTH109
        socket.send_fds(connection, [b"\n"], DESCRIPTORS)
        connection.sendall(json.dumps(request).encode() + b"\n")
        answer = connection.recv(1)
    os._exit(answer[0] if answer else 1)  # no answer: the job was killed
