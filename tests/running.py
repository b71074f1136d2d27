"""Running the workflow as a user does."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from collections import Counter
from pathlib import Path

import pyogrio

ROOT = Path(__file__).parents[1]
BOOKKEEPING = {"all", "finish"}  # rules that run after any change


def crownflow(*arguments, cwd=None, check=True, python=sys.executable):
    command = [python, "-P", "-m", "crownflow.cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd)
    assert not check or done.returncode == 0, done.stderr[-3000:]
    return done


def snakemake(*arguments, cwd, python=sys.executable, env=None, fails=False):
    """All that it printed."""
    command = [python, "-m", "snakemake", *arguments, "--cores", "1"]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert bool(done.returncode) == fails, done.stderr[-3000:]
    return done.stdout + done.stderr


def run(survey, results, *flags):
    """How many jobs of each rule ran, by the logs that they wrote."""
    logs = Path(results, "logs")
    before = {path: path.stat().st_mtime_ns for path in logs.rglob("*.log")}
    crownflow("run", survey, "--results", results, "--cores", 2, *flags)
    written = [path for path in logs.rglob("*.log") if path.stat().st_mtime_ns != before.get(path)]
    steps = [path.relative_to(logs).parts[0].removesuffix(".log") for path in written]
    return Counter(step for step in steps if step not in BOOKKEEPING)


def refusal(survey, results, *flags):
    """The one message of a run that stops before any job."""
    done = crownflow("run", survey, "--results", results, "--cores", 1, *flags, check=False)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    assert not Path(results, "logs").exists()
    (message,) = re.findall(r"^Error: (.*)", done.stderr, re.MULTILINE)
    return message


def read_trees(results, layer="trees"):
    return pyogrio.read_dataframe(Path(results, "trees.gpkg"), layer=layer).sort_values("tree_id", ignore_index=True)


def read_metrics(results):
    return json.loads(Path(results, "metrics.json").read_text())


def copy_checkout(folder):
    """A Crownflow that a test may edit, and run by putting the returned folder on PYTHONPATH."""
    for name in ("src", "rules", "scripts", "config", "profiles", "envs"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy2(ROOT / "Snakefile", folder)
    return folder / "src"


def linked_environment(folder, leave_out=None):
    """The Python of a new environment that links to this one's packages."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    for path in Path(sysconfig.get_path("purelib")).iterdir():
        if not leave_out or leave_out not in path.name:
            (packages / path.name).symlink_to(path)
    return folder / "bin" / "python"
