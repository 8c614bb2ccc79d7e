"""The last stage of a run: from EM's counts to the files that the user gets.

`estimates` turns a solved EM into a `Quantification` (see `expression`), and `summary` describes the run. `writing`
lists the files that these become, which `tables`, `salmon`, `multiqc` and `report` lay out with the help of `tsv` and
`charts`. `folder` puts them on disk, and `identity` and `provenance` tell it which files it must not replace.
`merging` joins the finished folders of many samples.
"""
