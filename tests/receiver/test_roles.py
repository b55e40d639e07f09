"""Which emitter is taken for the UAV, hop after hop."""

import pytest

from cu_receiver import LinkReport, Path
from cu_receiver.receiver.roles import Hint, Roles


def paths_at(dopplers):
    return {n: [Path(doppler_hz=hz, delay_samples=0, gain=1)] for n, hz in dopplers.items()}


def story(hint_hz, *hops, link=None):
    """Each hop gives the Doppler of each emitter on the air. Returns the roles' first letters."""
    roles, hint, told = Roles(625e3), None if hint_hz is None else Hint(hint_hz, 0), []
    for second, dopplers in enumerate(hops):
        paths = paths_at(dopplers)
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


@pytest.mark.parametrize(
    ("hops", "expected"),
    [
        ([{0: 402, 1: 409}], [True]),
        ([{0: 402, 1: 388}], [True]),  # our own estimate may be off by a little
        ([{0: 402, 1: 420}], [False]),
        ([{0: 430, 1: 368}], [True]),  # a rough hint, midway between them
        ([{0: 430, 1: 340}], [False]),
        ([{0: 402, 1: 409}, {0: 300, 1: 500}, {0: 200}], [True] * 3),  # time does not settle it
        ([{0: 409}, {0: 409, 1: 402}], [False] * 2),  # it was alone
        ([{0: 402, 1: 900}, {0: 402, 1: 900, 2: 403}], [False] * 2),  # the third came too late
        ([{0: 402}, {0: 402, 1: 409}, {1: 409, 2: 402}], [False] * 3),  # beside a known jammer
        ([{0: 402}, {0: 402, 1: 403}, {1: 403, 2: 409}], [False, False, True]),  # which is nearer
    ],
)
def test_a_role_is_doubted_if_it_rests_on_a_hint_that_fits_another_emitter_too(hops, expected):
    roles, hint = Roles(625e3), Hint(400, 0)
    for second, (dopplers, doubted) in enumerate(zip(hops, expected, strict=True)):
        given = roles.assign(paths_at(dopplers), 625_000 * second, hint, None)
        assert "uav" in given.values()
        assert bool(roles.doubt(given)) == doubted


@pytest.mark.parametrize(
    ("hint_hz", "link", "settled"),
    [(400, LinkReport(uav_id=0), True), (380, None, True), (400, None, False)],
)
def test_frames_or_a_clearer_hint_settle_a_guess(hint_hz, link, settled):
    roles = Roles(625e3)
    assert roles.doubt(roles.assign(paths_at({0: 398, 1: 409}), 0, Hint(400, 0), None))
    given = roles.assign(paths_at({0: 390, 1: 409}), 1000, Hint(hint_hz, 1000), link)
    assert (roles.doubt(given) is None) == settled


def test_a_lone_emitter_of_our_constellation_needs_the_hint_as_if_it_were_alone():
    paths = {n: [Path(doppler_hz=hz, delay_samples=0, gain=1)] for n, hz in enumerate((400, 900))}
    assert set(Roles(625e3).assign(paths, 0, Hint(400, 0), None, {0}).values()) == {"jammer"}


def test_the_jammer_is_not_the_uav_for_being_left_when_the_key_is_wrong():
    assert story(None, {0: 1, 1: 2}, link=LinkReport(impostor_ids=frozenset({0}))) == "JJ"


def test_frames_overrule_the_hint():
    assert story(400, {0: 400, 1: 900}, link=LinkReport(uav_id=1)) == "JU"
    assert story(400, {0: 400}, link=LinkReport(impostor_ids=frozenset({0}))) == "J"


@pytest.mark.parametrize(("weak_hz", "uav"), [(400.02, 0), (401.0, 1)])
def test_a_weak_path_outranks_a_near_line_of_sight_only_if_it_meets_the_hint_exactly(weak_hz, uav):
    paths = paths_at({0: 460, 1: 404.5})
    paths[0].append(Path(doppler_hz=weak_hz, delay_samples=0, gain=0.25))
    assert Roles(625e3).assign(paths, 0, Hint(400, 0), None)[uav] == "uav"
