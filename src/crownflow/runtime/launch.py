"""Starting Snakemake on our Snakefile."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from crownflow.config.settings import Config
from crownflow.errors import ConfigError
from crownflow.files import write_text
from crownflow.runtime.interpreter import PYTHON
from crownflow.runtime.stopping import ending_with_us
from crownflow.runtime.terminal import watch


def workflow_folder() -> Path:
    """Inside an installed package, or the checkout."""
    package = Path(__file__).parents[1]
    checkout = package.parents[1]
    return package / "workflow" if (package / "workflow" / "Snakefile").exists() else checkout


def _profile(name: str) -> str:
    ours = workflow_folder() / "profiles" / Path(name).name
    return str(ours if not Path(name).exists() and ours.is_dir() else name)


def _check_for_a_cluster(results: str) -> None:
    """Snakemake hands a cluster job its working folder inside a command in double quotes."""
    if marks := sorted(set("$`\"'\\{}") & set(results)):
        raise ConfigError(
            f"{results}: a cluster's shell would interpret {' '.join(marks)} in this path. "
            "Set `results` to a folder without them."
        )


def launch(
    config: Config,
    targets: Sequence[str] = (),
    *,
    cores: str | None = None,
    profile: str | None = None,
    flags: Sequence[str] = (),
    job_logs: bool = False,
) -> int:
    """Returns Snakemake's exit code. `flags` are its own, and `job_logs` shows its log in place of our progress."""
    from crownflow.plan.start import check_results

    names_executor = any(flag.startswith(("--exec", "-e", "--workflow-profile")) for flag in flags)
    if names_executor or profile or os.environ.get("SNAKEMAKE_PROFILE"):
        _check_for_a_cluster(config.results)
    check_results(config)
    # A file keeps users' text away from the shell and from the parser of --config. Cluster jobs read it too.
    text = config.model_dump_json()
    settings = Path(config.results, "work", "settings", f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.json")
    write_text(settings, text)

    command = [*PYTHON, "-m", "snakemake", *targets, "--configfile", str(settings)]
    command += ["--snakefile", str(workflow_folder() / "Snakefile"), "--directory", config.results]
    # Snakemake would prefer a profiles/default in the current folder. A --workflow-profile in `flags` still wins.
    command += ["--workflow-profile", str(workflow_folder() / "profiles" / "default")]
    if profile:
        command += ["--profile", _profile(profile)]
    if cores or not profile:
        command += ["--cores", cores or "all"]
    command += flags
    if not job_logs:
        return watch(command, Path(config.results))
    with ending_with_us(command) as process:
        return process.wait()
