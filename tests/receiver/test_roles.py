"""Which emitter is taken for the UAV, hop after hop."""

import pytest

from cu_receiver import LinkReport, Path
from cu_receiver.receiver.roles import Hint, Roles


def story(hint_hz, *hops, link=None):
    """Each hop gives the Doppler of each emitter on the air. Returns the roles' first letters."""
    roles, hint, told = Roles(625e3), None if hint_hz is None else Hint(hint_hz, 0), []
    for second, dopplers in enumerate(hops):
        paths = {n: [Path(doppler_hz=hz, delay_samples=0, gain=1)] for n, hz in dopplers.items()}
        given = roles.assign(paths, 625_000 * second, hint, link)
        told.append("".join({"uav": "U", "jammer": "J", "unknown": "?"}[given[n]] for n in paths))
    return " ".join(told)


@pytest.mark.parametrize(
    ("hint_hz", "hops", "expected"),
    [
        (400, [{0: 900, 1: 405}], "JU"),
        (400, [{0: 900}, {0: 900, 1: 420}], "J JU"),
        (400, [{0: 445}, {0: 445, 1: 402}], "U JU"),  # the jammer was first, and near by chance
        (400, [{0: 408}, {0: 600, 1: 400}], "U UJ"),  # a jammer cannot take a sure role over
        (400, [{0: 400, 1: 900}, {0: 900, 1: 400}], "UJ UJ"),  # they cross
        (400, [{0: 400, 1: 900}, {1: 400}, {1: 400, 2: -700}], "UJ J JU"),  # it comes back
        (400, [{0: 550, 1: -900}], "UJ"),  # a rough hint that is still clear
        (400, [{0: 550, 1: 200}], "??"),
        (None, [{0: 1}, {0: 1, 1: 2}, {1: 2}], "U UJ J"),
        (None, [{0: 1, 1: 2}], "??"),
    ],
)
def test_roles(hint_hz, hops, expected):
    assert story(hint_hz, *hops) == expected


def test_a_lone_emitter_of_our_constellation_needs_the_hint_as_if_it_were_alone():
    paths = {n: [Path(doppler_hz=hz, delay_samples=0, gain=1)] for n, hz in enumerate((400, 900))}
    assert set(Roles(625e3).assign(paths, 0, Hint(400, 0), None, {0}).values()) == {"jammer"}


def test_the_jammer_is_not_the_uav_for_being_left_when_the_key_is_wrong():
    assert story(None, {0: 1, 1: 2}, link=LinkReport(impostor_ids=frozenset({0}))) == "JJ"


def test_frames_overrule_the_hint():
    assert story(400, {0: 400, 1: 900}, link=LinkReport(uav_id=1)) == "JU"
    assert story(400, {0: 400}, link=LinkReport(impostor_ids=frozenset({0}))) == "J"
