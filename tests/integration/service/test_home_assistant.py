"""The availability and the configuration URL in Home Assistant discovery messages."""

import json

import jinja2
import msgspec
import pytest

from schemas.board import Board
from schemas.sample import Sample
from service.ingest.batch_result import BatchResult
from service.mqtt.home_assistant import build_discovery_messages
from service.runtime.links import get_public_url_warning
from service.runtime.settings import Settings
from twin.charger import Twin

START_TS = 1_780_000_000


def build_discovery_payload(state, **settings):
    (message,) = build_discovery_messages(
        Settings(**settings), BatchResult(now=START_TS, states={"shed": state}, announced_ids={"shed"})
    )
    return json.loads(message.payload)


def render_availability(state):
    components = build_discovery_payload(state)["components"].values()
    templates = {
        entry["value_template"]
        for component in components
        for entry in component["availability"]
        if "value_template" in entry
    }
    return {jinja2.Template(text).render(value_json=msgspec.to_builtins(state)) for text in templates}


def test_entities_become_unavailable_on_timeout_but_not_on_last_will():
    twin = Twin("shed", Board())
    twin.observe(Sample(START_TS, v_bat=3.8))
    assert render_availability(twin.state(online=False)) == {"online"}
    twin.mark_offline(START_TS + 86_400)
    assert render_availability(twin.state(online=False)) == {"offline"}


@pytest.mark.parametrize(
    ("public_url", "expected_url", "expected_warning"),
    [
        ("https://twin.example/chargers/", "https://twin.example/chargers", ""),
        ("https://twin.example/#/", "https://twin.example", ""),
        ("twin.example", "http://twin.example", "has no http://"),
        (" pi.local:8000/", "http://pi.local:8000", "has no http://"),
        ("ftp://twin.example", None, "no links"),
        ("https://", None, "no links"),
        ("my server", None, "no links"),
        ("http://[::1", None, "no links"),
        ("http://pi:port", None, "no links"),
    ],
)
def test_configuration_url_is_valid_or_omitted(public_url, expected_url, expected_warning):
    device = build_discovery_payload(Twin("shed", Board()).state(), public_url=public_url)["device"]
    assert device.get("configuration_url") == (expected_url and f"{expected_url}/#/devices/shed")
    assert (
        expected_warning in get_public_url_warning(public_url)
        if expected_warning
        else get_public_url_warning(public_url) is None
    )


def test_public_url_without_a_scheme_warns_and_is_an_allowed_origin(serve):
    service = serve(public_url="pi.local:8000")
    warning = service.http.get("/readyz").json()["warnings"]["public_url"]
    assert "links go to http://pi.local:8000" in warning
    assert warning in service.log
    assert service.http.get("/api/v1/fleet", headers={"Origin": "http://pi.local:8000"}).status_code == 200
