"""The events of a gene, their ids and their consequences."""

import random

import pytest

from isoem.splicing import consequences
from isoem.splicing.annotated import GeneSplicing
from isoem.splicing.consequences import Protein
from isoem.splicing.events import Event, event_of_id, introns_of
from isoem.splicing.unannotated import unannotated_events

MAIN = (100, 200, 300, 400, 500, 590, 700, 800, 900, 1000)


def ids_of(other, strand=1):
    return sorted(event.id for event, _, _ in GeneSplicing([MAIN, other], "c", strand).events())


@pytest.mark.parametrize(
    ("other", "plus", "minus"),
    [
        ((100, 200, 300, 400, 700, 800, 900, 1000), "SE:c:+:401-500_591-700:401-700", None),
        ((100, 200, 700, 800, 900, 1000), "SE:c:+:201-300_401-500_591-700:201-700", None),
        ((100, 200, 300, 420, 500, 590), "A5:c:+:421-500:401-500", "A3:c:-:421-500:401-500"),
        ((300, 400, 480, 590, 700, 800), "A3:c:+:401-480:401-500", "A5:c:-:401-480:401-500"),
        ((100, 200, 300, 590, 700, 800), "RI:c:+::401-500", None),
        ((230, 260, 300, 400), "AF:c:+:201-300:261-300", "AL:c:-:201-300:261-300"),
        ((300, 400, 430, 460), "AL:c:+:401-500:401-430", "AF:c:-:401-500:401-430"),
        (
            (300, 400, 620, 650, 700, 800),
            "MX:c:+:401-500_591-700:401-620_651-700",
            "MX:c:-:401-620_651-700:401-500_591-700",
        ),
    ],
)
def test_each_kind_on_both_strands(other, plus, minus):
    assert ids_of(other) == [plus]
    assert ids_of(other, -1) == [minus or plus.replace("+", "-")]
    assert event_of_id(plus).id == plus


def test_ids_of_odd_chromosomes_and_what_is_no_id():
    event = Event("retained_intron", "HLA-A*01:01", 0, (), ((4, 9),))
    assert event_of_id(event.id) == event
    assert not any(map(event_of_id, ["SRSF3", "SE:chr1:+:1-2", "XX:chr1:+:1-2:3-4"]))


@pytest.mark.parametrize("seed", range(30))
def test_each_event_comes_once_with_its_isoforms_and_every_two_rivals_are_in_one(seed):
    rng = random.Random(seed)
    isoforms = []
    for _ in range(8):
        exons = [(100 * k + rng.choice([0, 0, 0, 10]), 100 * k + rng.choice([50, 50, 50, 60])) for k in range(7)]
        edges = [at for exon in exons if rng.random() < 0.7 for at in exon] or [0, 50]
        isoforms.append(tuple(edges[:1] + edges[3:] if len(edges) > 2 and rng.random() < 0.3 else edges))
    found = list(GeneSplicing(isoforms, "c", 1).events())
    assert len({event.id for event, _, _ in found}) == len(found)
    for event, *sides in found:
        for side, bits in enumerate(sides):
            assert bits == sum(1 << i for i, own in enumerate(isoforms) if event.side_of(own) == side) > 0
    introns = {intron for own in isoforms for intron in introns_of(own)}
    with_rivals = {one for one in introns for other in introns if (one[0] == other[0]) != (one[1] == other[1])}
    assert with_rivals <= {intron for event, _, _ in found for intron in event.introns_in + event.introns_out}


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ([(400, 700)], "SE:c:+:401-500_591-700:401-700"),
        ([(400, 430), (460, 500)], "SE:c:+:401-430_461-500:401-500"),
        ([(380, 500)], "A5:c:+:401-500:381-500"),
        ([(400, 470)], "A3:c:+:401-470:401-500"),
        ([(400, 650)], "CX:c:+:401-650:401-500"),
    ],
)
def test_unannotated_junctions(new, expected):
    reads = dict.fromkeys([*introns_of(MAIN), *new], 10)
    assert [event.id for event in unannotated_events(GeneSplicing([MAIN], "c", 1), new, reads, 1)] == [expected]


@pytest.mark.parametrize(
    ("event", "coding", "expected"),
    [
        ("SE:c:+:401-500_591-700:401-700", (150, 950), "in_frame"),
        ("SE:c:+:201-300_401-500:201-500", (150, 950), "frame_shift"),
        ("SE:c:+:201-300_401-500:201-500", (520, 950), "utr"),
        ("SE:c:+:201-300_401-500:201-500", (350, 950), "other_protein_end"),
        ("A5:c:+:422-500:401-500", (150, 950), "in_frame"),
        ("RI:c:+::801-900", (150, 750), "utr"),
        ("AF:c:+:201-300:261-300", (320, 950), "utr"),
        ("AF:c:+:201-300:261-300", (150, 950), "other_protein_end"),
        ("AL:c:+:401-500:401-430", (150, 350), "utr"),
    ],
)
def test_what_an_event_does(event, coding, expected):
    assert consequences.of_event(event_of_id(event), [Protein(*coding, False)] * 2) == expected
    assert consequences.of_event(event_of_id(event), []) == "noncoding"


def test_what_a_switch_does():
    whole, cut = Protein(150, 950, False), Protein(150, 520, True)
    skips = (100, 200, 300, 400, 700, 800, 900, 1000)
    assert consequences.of_switch((skips, cut), (MAIN, whole), []) == "decay_gained"
    assert consequences.of_switch((MAIN, whole), (skips, cut), []) == "decay_lost"
    assert consequences.of_switch((skips, whole), (MAIN, whole), []) == "in_frame"
    assert consequences.of_switch(((50, *MAIN[1:]), whole), (MAIN, whole), []) == "utr"
    shifted = [event_of_id("A3:c:+:801-900:801-901")]
    assert consequences.of_switch((skips, Protein(150, 970, False)), (MAIN, whole), shifted) == "frame_shift"
