# The steps that the earlier survey goes through. change.smk loads them as a module, with that survey's plan.
from pathlib import Path

HERE, plan, results = config["here"], config["plan"], config["results"]
settings = plan.config


include: "common.smk"
include: "pdal.smk"
include: "height.smk"
include: "masks.smk"
include: "fetch.smk"
include: "labels.smk"
include: "train.smk"
include: "detect.smk"
include: "filter.smk"
include: "corrections.smk"
include: "species.smk"
include: "stems.smk"
include: "inventory.smk"
