from crownflow.runtime.warm_start import hand_over

hand_over()

from crownflow.files import write_json
from crownflow.postprocess.change.flight_files import FlightFiles
from crownflow.postprocess.change.shift import measure_shift
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, flights: tuple[FlightFiles, FlightFiles], evidence: str, max_shift: float) -> None:
    write_json(job.output[0], measure_shift(*flights, evidence, max_shift))


run_job(main)
