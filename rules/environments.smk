# What `--sdm conda` adds. Planning needs the libraries as much as the jobs do, so the environments are global.
# Without that flag, the directives do nothing.
import shutil
import sys
from importlib.metadata import distributions
from pathlib import Path

NEEDS_LIBRARIES = not any(distributions(name="crownflow"))
NEEDS_PDAL = config.get("pdal_pipeline") and not shutil.which("pdal")
USES_CONDA = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)

if USES_CONDA and not shutil.which(workflow.deployment_settings.conda_frontend):
    sys.exit("Error: `--sdm conda` needs the `conda` command, which is not on the PATH. Install Miniforge.")

if NEEDS_LIBRARIES:

    conda: "../envs/crownflow.yaml"

    # The library itself comes from this checkout. Snakemake hands its search path on to the scripts.
    sys.path.append(str(Path(str(workflow.current_basedir)).parent / "src"))


if NEEDS_PDAL:

    conda: "../envs/pdal.yaml"
