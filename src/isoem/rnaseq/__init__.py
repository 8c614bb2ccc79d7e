"""IsoEM: from RNA-Seq alignments to counts. Start at `pipeline.py`, which wires the steps.

Each folder imports only those before it:

    reference/      the molecules that fragments can come from (the targets)
    reads/          alignment records, grouped into fragments
    compatibility/  which targets each fragment fits, and where
    model/          what each fit weighs, and each target's effective length
"""
