import io
import sys

from crownflow.runtime.launch import watch
from crownflow.runtime.terminal import MESSAGE, Display, marked


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_job_logs_become_one_line_and_messages_stay():
    display = Display(screen := Terminal())
    for line in [f"{MESSAGE}Found: lidar", "localrule reduce_lidar:", "    jobid: 4", "3 of 12 steps (25%) done"]:
        display.take(line)
    shown = [line.split("\x1b[K")[-1] for line in screen.getvalue().split("\n")]
    assert shown == ["Found: lidar", "[######------------------] 3 of 12 jobs  reduce lidar"]


def test_an_unexplained_failure_shows_snakemakes_own_words(tmp_path, capfd):
    assert watch([sys.executable, "-c", "import sys; sys.exit('no such executor')"], tmp_path) == 1
    assert "no such executor" in capfd.readouterr().err


def test_a_file_name_cannot_steer_the_terminal():
    assert marked("a\x1b[2Jb.laz") == "a?[2Jb.laz\n"
