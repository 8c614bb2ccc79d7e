"""Splicing events, and what they do to a protein. It knows exons and coding parts, and nothing of samples.

events.py         an `Event`, its kinds and its id
annotated.py      the events among a gene's isoforms
unannotated.py    those that a junction which the annotation lacks makes with them
consequences.py   what tells the proteins of two isoforms, or of an event's two sides, apart

Coordinates are zero-based and half-open, except in ids.
"""
