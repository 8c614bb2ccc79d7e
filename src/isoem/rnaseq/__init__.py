"""IsoEM: from RNA-Seq alignments to counts. Start at `steps.py`, which takes a sample through its `stages/`.

Each folder imports only those before it:

    reference/      the molecules that fragments can come from (the targets)
    reads/          alignment records, grouped into fragments
    compatibility/  which targets a fragment fits, and where
    umis/           which fragments are PCR copies
    evidence/       all that is kept of the alignments, and the paths that the line sweep makes of it
    model/          the likelihood and its fit: what each compatibility weighs, and each target's effective length
    reporting/      the tables, curves and warnings besides the counts
    stages/         the functions that join all those
"""
