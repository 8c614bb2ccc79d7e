import subprocess
import sys
from pathlib import Path


def test_mutated_files_give_a_result_or_one_line_of_error():
    done = subprocess.run([sys.executable, Path(__file__).parents[1] / "fuzz.py", "60"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "'result'" in done.stdout
    assert "'refusal'" in done.stdout
