"""`cmm solve ... | head` is no error."""

import os
import subprocess
import sys

PUZZLE = "...75...65......9......457..8....3..4...6......3142....61...4.3.4...1.5.....7.61."


def test_solve_ends_in_silence_when_its_reader_has_left():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "cmm_dist", "solve", PUZZLE]

    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writing)

    assert (done.returncode, done.stderr) == (141, "")
