"""What a run tells its jobs about devices. It needs no torch, so that planning stays quick."""

from dataclasses import dataclass, field

DEVICE = "CROWNFLOW_DEVICE"  # in a job's environment: auto, cpu or cuda. It is no param, so a change reruns nothing.
PLACES = "CROWNFLOW_GPUS"  # the index of a GPU for each job that may run at once, such as 0,1,0,1
JOB_MEGABYTES = 2500  # on a GPU, with CUDA's own context
MAX_JOBS_A_GPU = 8  # jobs also read and decode, so one alone would leave it idle


@dataclass(frozen=True)
class Gpu:
    index: int
    name: str
    free_megabytes: int
    training_precision: str

    @property
    def jobs(self) -> int:
        return max(1, min(MAX_JOBS_A_GPU, self.free_megabytes // JOB_MEGABYTES))


@dataclass(frozen=True)
class Hardware:
    gpus: list[Gpu] = field(default_factory=list)  # those that work
    faults: list[str] = field(default_factory=list)  # why others, or all, are not used

    @property
    def places(self) -> list[int]:
        """In turns, so that every GPU has one job before any has two."""
        return [gpu.index for turn in range(MAX_JOBS_A_GPU) for gpu in self.gpus if turn < gpu.jobs]

    def refusal(self) -> str:
        return f"device=cuda: {'; '.join(self.faults)}. Mend that, or use device=auto or device=cpu."
