from crownflow.runtime.warm_start import hand_over

hand_over("tables")

import numpy as np
import pyarrow as pa

from crownflow.errors import warn
from crownflow.files import write_arrays, write_json
from crownflow.geometry.matching import Pairs
from crownflow.inventory.previous import Previous, lasting_ids
from crownflow.inventory.table import Trees
from crownflow.inventory.user_columns import KEY, read_arrow
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.source import VectorFile


def main(job: Job, *, frame: Frame, previous: VectorFile | None, columns: str | None) -> None:
    given = read_arrow(columns) if columns else pa.table({})
    position = named = np.empty(0, np.int64)
    if "tree_id" in given.schema.names:
        named = given["tree_id"].fill_null(-1).to_numpy()
        position, named = given[KEY].to_numpy()[named >= 0], named[named >= 0]
    if twice := len(named) - len(np.unique(named)):
        warn(f"{twice:,} drawn trees have the `tree_id` of another, and get a new one. Empty it in the corrections.")
    earlier = Previous(previous.path, frame) if previous and previous.path.exists() else None
    position, ids, kept = lasting_ids(
        map(Trees.load, job.input), earlier, Pairs(position, named, np.full(len(named), -1))
    )
    write_arrays(job.output.ids, {"position": position[position != ids], "id": ids[position != ids]})
    write_json(job.output.summary, {"kept": kept, "new": len(ids) - kept} if earlier else None)


run_job(main)
