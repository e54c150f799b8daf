"""What a program could use in a release keeps working. The record is never made again."""

import json
from pathlib import Path

import pytest

from cmm_dist.cli import build_parser
from cmm_dist.config.loader import presets, settings_of
from cmm_dist.config.schema import Config

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(params=["v1", "v1-second"])
def released(request):
    return json.loads((FIXTURES / request.param / "interface.json").read_text())


def test_every_released_flag_is_taken(released):
    (commands,) = build_parser()._subparsers._group_actions

    for command, old in released["flags"].items():
        actions = commands.choices[command]._actions
        assert set(old.split()) <= {flag for action in actions for flag in action.option_strings}


def test_every_released_setting_keeps_its_default_and_every_preset_its_name(released):
    now = settings_of(Config())

    assert {key: now[key] for key in released["settings"]} == released["settings"]
    assert set(released["presets"].split()) <= set(presets())
