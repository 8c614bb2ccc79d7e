import numpy as np
import pytest

from isoem.inference import ambiguity, em
from isoem.inference.classes import ClassTable, FragmentWeights
from isoem.runtime.workers import Workers


def solved(rows, counts, lengths):
    """`rows` has, for each class, a weight by target."""
    table = ClassTable(len(lengths))
    table.add(
        FragmentWeights(
            bounds=np.cumsum([0] + [len(row) for row in rows]),
            items=np.array([target for row in rows for target in sorted(row)], np.int32),
            log_weights=np.log([row[target] for row in rows for target in sorted(row)]).astype(np.float32),
            multiplicity=np.array(counts),
        )
    )
    classes = table.classes()
    lengths = np.array(lengths, float)
    return em.Solution(classes, lengths, em.estimate(classes, lengths, em.Settings(False, 1e-6), None))


def variances(solution, transcript, gene, weight=None):
    weight = np.ones(len(gene)) if weight is None else weight
    sums = ambiguity.Sums(weight, np.array(transcript), np.array(gene))
    with Workers(2) as workers:
        return ambiguity.variances(solution, sums, max(transcript) + 1, max(gene) + 1, workers)


def test_a_target_alone_varies_as_counting_does():
    of_transcripts, of_genes = variances(solved([{0: 1}], [10_000], [500]), [0], [0])
    assert [*of_transcripts, *of_genes] == pytest.approx([10_000] * 2, rel=0.01)


def test_identical_isoforms_share_at_random_while_their_gene_is_sure():
    of_transcripts, of_genes = variances(solved([{0: 1, 1: 1}], [6000], [500, 500]), [0, 1], [0, 0])
    assert of_transcripts == pytest.approx([6000**2 / 12] * 2, rel=0.01)
    assert of_genes == pytest.approx([6000], rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_against_the_inverse_of_the_whole_matrix(seed):
    rng = np.random.default_rng(seed)
    n = 9
    rows = [
        {target: rng.uniform(0.3, 1) for target in rng.choice(n, rng.integers(1, 5), replace=False)} for _ in range(60)
    ]
    solution = solved(rows, rng.integers(1, 200, len(rows)), rng.uniform(300, 3000, n))
    classes, lengths, estimate = solution
    transcript = np.array([0, 0, 1, 2, 3, 3, 3, 4, -1])
    gene = np.array([0, 0, 0, 1, 1, 1, 1, 2, -1])
    weight = rng.uniform(0.5, 2, n) * (gene >= 0)

    dense = np.zeros((len(classes.counts), n))
    dense[np.repeat(np.arange(len(dense)), np.diff(classes.bounds)), classes.items] = classes.weights
    scores = dense / lengths / (dense @ estimate.rates)[:, None]
    gene_counts = np.array([estimate.counts[gene == own].sum() for own in gene])
    added = np.minimum(classes.counts @ scores - 1, 0) ** 2 + 6 / (gene_counts + 3) ** 2
    covariance = np.linalg.inv(scores.T @ (classes.counts[:, None] * scores) + np.diag(added))
    for found, group in zip(variances(solution, transcript, gene, weight), (transcript, gene), strict=True):
        sums = weight * (group == np.arange(len(found))[:, None])
        assert found == pytest.approx(np.diag(sums @ covariance @ sums.T), rel=1e-6)


def test_a_large_component_goes_gene_by_gene(monkeypatch):
    rows = [{0: 1}, {0: 1, 2: 1}, {2: 1}, {1: 1}, {1: 1, 3: 1}, {3: 1}, {0: 1, 1: 1}]
    solution = solved(rows, [100, 900, 100, 100, 900, 100, 1], [1000] * 4)
    whole = variances(solution, [0, 1, 2, 3], [0, 1, 0, 1])
    monkeypatch.setattr(ambiguity, "_LARGEST_BLOCK", 3)
    assert np.concatenate(variances(solution, [0, 1, 2, 3], [0, 1, 0, 1])) == pytest.approx(
        np.concatenate(whole), rel=0.01
    )
