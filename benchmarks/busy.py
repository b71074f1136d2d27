"""Training on two threads: on an idle machine, and then beside one process that keeps a core busy.

    python benchmarks/busy.py SURVEY LABELS WORK

Run it on two cores. Settings such as quality=fast may follow.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from crownflow.processes import usage_by_stage


def training_seconds(survey: Path, labels: Path, results: Path, settings: list[str]) -> float:
    command = [sys.executable, "-m", "crownflow.cli", "run", survey, "--labels", labels, "--results", results]
    command += ["--cores", "2", "--config", "device=cpu", *settings, "--until", "train", "--forcerun", "train"]
    subprocess.run(command, check=True, capture_output=True)
    return usage_by_stage(results / "logs")["train"].seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("survey", "labels", "results"):
        parser.add_argument(name, type=Path)
    parser.add_argument("settings", nargs="*")
    run = vars(parser.parse_args())
    idle = training_seconds(**run)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            busy = training_seconds(**run)
        finally:
            other.kill()
    print(f"Idle: {idle:.0f} s; busy: {busy:.0f} s, which is {busy / idle:.1f} times as long")
