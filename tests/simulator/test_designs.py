from collections import Counter
from itertools import pairwise

import pytest

from protocols.errors import InputError
from simulator.designs import DESIGNS, find_design


def labels(name, run=0):
    return [event.label for event in DESIGNS[name].schedule(run=run).events]


@pytest.mark.parametrize("name", DESIGNS)
def test_events_fit_the_run_and_do_not_overlap(name):
    design = DESIGNS[name]
    schedule = design.schedule(seed=1)
    assert {event.label for event in schedule.events} == set(design.classes)
    assert all(a.onset_s + a.duration_s <= b.onset_s + 1e-9 for a, b in pairwise(schedule.events))
    last = schedule.events[-1]
    assert last.onset_s + last.duration_s <= schedule.n_volumes * design.tr_s


def test_only_the_fixed_order_repeats():
    assert labels("fixed-order") == labels("fixed-order", run=1)
    assert labels("blocks") == labels("blocks") != labels("blocks", run=1)


@pytest.mark.parametrize("run", range(5))
def test_back_to_back_blocks_always_change_class(run):
    events = DESIGNS["no-rest"].schedule(run=run).events
    for a, b in pairwise(events):
        assert (a.onset_s + a.duration_s, a.label != b.label) == (b.onset_s, True)


def test_floren_shows_each_count_once_in_each_half_of_six_minutes():
    order = labels("floren")
    assert sorted(order[:6]) == sorted(order[6:]) == list("123456")
    assert DESIGNS["floren"].schedule().n_volumes * DESIGNS["floren"].tr_s == 360


def test_schrouff_is_imbalanced():
    counts = Counter(labels("schrouff"))
    assert counts["faces"] > 1.5 * counts["animals"]


def test_rest_runs_hold_the_reactivations_asked_for():
    design = DESIGNS["schrouff"]
    assert design.rest().events == ()
    planted = Counter(event.label for event in design.rest(6).events)
    assert planted == dict.fromkeys(design.classes, 2)
    with pytest.raises(InputError, match="0 to 28"):
        design.rest(29)


def test_a_misspelt_design():
    with pytest.raises(InputError, match="Did you mean schrouff"):
        find_design("schrouf")
