"""Each estimate has its own curve and scatter plot, however alike the paths are."""


def test_estimates_whose_paths_end_alike_are_both_drawn(bench):
    truth = bench.file("t1\t1\nt2\t3\n")
    estimates = [bench.folder / tool / ("x" * 50 + ".tsv") for tool in ("first", "second")]
    for estimate in estimates:
        estimate.parent.mkdir()
        estimate.write_text("t1\t2\nt2\t3\n")
    plot = bench.path(".svg")
    assert bench.isoem("evaluate", truth, *estimates, "--plot", plot).status == 0
    assert plot.read_text().count(".tsv: isoforms") == 2
