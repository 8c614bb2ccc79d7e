"""Output folders written from a matrix of counts, without any reads."""

import json

import numpy as np


def write_study(folder, counts, lengths=1000.0, per_gene=2, overdispersion=1.0, names=None):
    """`counts` is of shape (isoforms, samples), and `lengths` broadcasts to it. Returns the samples' names."""
    lengths = np.broadcast_to(lengths, counts.shape)
    genes = [f"g{row // per_gene}" for row in range(len(counts))]
    names = names or [f"s{sample}" for sample in range(counts.shape[1])]
    for name, own, own_lengths in zip(names, counts.T, lengths.T, strict=True):
        sample = folder / name
        sample.mkdir(parents=True)
        tpm = own / own_lengths / (own / own_lengths).sum() * 1e6
        rows = [
            f"t{row}\t{gene}\tname{gene}\t1200\t{own_lengths[row]:.3f}\t{own[row]:.3f}\t{tpm[row]:.6f}\n"
            for row, gene in enumerate(genes)
        ]
        titles = "transcript_id\tgene_id\tgene_name\tlength\teffective_length\tcount\ttpm\n"
        (sample / "isoforms.tsv").write_text(titles + "".join(rows))
        distinct = list(dict.fromkeys(genes))
        (sample / "genes.tsv").write_text("gene_id\tgene_name\n" + "".join(f"{g}\tname{g}\n" for g in distinct))
        run = {"format_version": 1, "program": "isoem", "version": "0", "annotation_digest": "d"}
        run["fragments"] = {"total": 0, "fates": {"assigned": 0}}
        (sample / "run.json").write_text(json.dumps(run | {"warnings": [], "files": []}))
        if overdispersion is not None:
            of_isoforms = np.broadcast_to(overdispersion, len(counts))
            np.savez(
                sample / "overdispersion.npz", format_version=1, isoforms=of_isoforms, genes=np.ones(len(distinct))
            )
    return names


def write_sheet(path, names, **columns):
    rows = zip(names, *columns.values(), strict=True)
    path.write_text("\n".join(["\t".join(["sample", *columns]), *("\t".join(map(str, row)) for row in rows)]) + "\n")
    return path


def drawn_counts(n_genes, n_samples, seed=0, factors=1.0, spread=0.2):
    """Two isoforms for each gene. Genes vary between samples, and their isoforms by half as much again."""
    rng = np.random.default_rng(seed)
    means = np.repeat(rng.lognormal(5, 1.2, n_genes), 2) * rng.uniform(0.2, 1, 2 * n_genes)
    noise = np.repeat(rng.normal(0, spread, (n_genes, n_samples)), 2, axis=0)
    noise += rng.normal(0, spread / 2, noise.shape)
    return rng.poisson(means[:, None] * np.exp(noise) * factors).astype(float)
