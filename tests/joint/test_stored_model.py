"""A coverage model of format 3 goes on opening. Never rewrite the file: it stands for those that users have."""

from pathlib import Path

import numpy as np

MODEL = Path(__file__).parent / "stored" / "coverage_model_3.npz"
INPUTS = Path(__file__).parents[1] / "releases" / "b0e2daf" / "inputs"  # that it was learned on


def test_format_3_opens_and_explains_the_bumps(bench):
    with np.load(MODEL) as model:
        assert model["format_version"] == 3
    fit = bench.quantify(INPUTS / "a.bam", "--coverage-model", MODEL, gtf=INPUTS / "genes.gtf").run["coverage_fit"]
    assert fit["chi2_learned"] < fit["chi2_uniform"] / 2
