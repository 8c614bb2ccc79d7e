"""`isoem plot`: one gene's reads and isoforms, from output folders. `steps.py` shows the flow.

gene.py       finds the gene, and its isoforms' exons
samples.py    what each sample's folder has of it
implied.py    the depth of reads that an estimate implies
axis.py       the genome with its introns shrunk
figure.py     the drawing
style.py      what all figures share, also those of `isoem compare`
"""
