from crownflow.runtime.warm_start import hand_over

hand_over()

from crownflow.files import read_json, write_arrays
from crownflow.postprocess.change.flight_files import FlightFiles
from crownflow.postprocess.change.judging import judge_tiles
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, flights: tuple[FlightFiles, FlightFiles], max_growth: float) -> None:
    write_arrays(job.output[0], judge_tiles(*flights, read_json(job.input.shift[0]), max_growth))


run_job(main)
