"""The background of total RNA: fragments from nascent RNA and from genomic DNA, which belong to no mature isoform.

    tracks.py    cuts the genome at every splice site and transcript end
    entries.py   gives each fragment one more entry: its weight if it is background, and the place that sets its level
    tally.py     counts the reads in introns and between genes, where no isoform can explain them
    dna.py       finds the even level of DNA in those counts
    nascent.py   finds each intron's level, shrunk toward its gene's
    passing.py   finds the level of read-through over genes without introns
    levels.py    puts those together, as the level at each place
    fitting.py   takes turns between those levels and EM, and turns the entries into a fixed mass in each read class
    outcome.py   says what is left to the isoforms, and what the rest is made of

It takes the place of the pre-mRNA targets, which have one level each and serve the other protocols.
"""
