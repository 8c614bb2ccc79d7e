"""From the weights of fragments on targets to estimated counts. Nothing here knows of RNA-Seq or tags.

A target is whatever gets a count: an isoform or a pre-mRNA. The `rnaseq` and `dge` packages supply the weights, and
`results` turns the counts into tables. In the order of the flow:

- `classes` collapses fragments to read classes, and joins their targets into components with `union_find`.
- `em` estimates the counts, one component at a time. Its rounds are in `squarem`, and `active_set` speeds up the
  largest components.
- `bootstrap` measures the uncertainty of the counts, and `groups` finds targets that the data cannot tell apart.
"""
