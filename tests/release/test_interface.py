"""Programs written against a release keep working. `stored/interface*.json` is never edited."""

import json
from pathlib import Path

import pytest

from tests.release.interface import BUILT_BY_USERS, interface

FILES = sorted(Path(__file__).with_name("stored").glob("interface*.json"))
RELEASES = {path.stem: json.loads(path.read_text()) for path in FILES}
NOW = interface()


def released(kind):
    names = [(release, name) for release in RELEASES for name in RELEASES[release][kind]]
    return [pair for pair in names if not _constructs_a_result(pair[1])]


def _constructs_a_result(name):
    return name.endswith(".__init__") and name.removesuffix(".__init__") not in BUILT_BY_USERS


@pytest.mark.parametrize(("release", "name"), released("attributes"))
def test_a_class_keeps_its_fields_and_methods(release, name):
    assert set(RELEASES[release]["attributes"][name]) <= {*NOW["attributes"][name], "__init__"}


@pytest.mark.parametrize(("release", "name"), released("calls"))
def test_a_call_keeps_its_arguments(release, name):
    before, now = RELEASES[release]["calls"][name], NOW["calls"][name]
    current = {key: (place, kind, default) for place, (key, kind, default) in enumerate(now)}
    for place, (key, kind, default) in enumerate(before):
        assert current[key][1] == kind
        assert kind == "KEYWORD_ONLY" or current[key][0] == place
        assert default is None or current[key][2] == default
    added = set(current) - {key for key, _, _ in before}
    assert all(current[key][2] is not None for key in added), "A new argument needs a default."
