"""Notices wait in the outbox across an upgrade, so their JSON, topics and queue names must not change."""

import msgspec
import pytest

from service.notifications.notices import (
    DELAYED_TOPIC,
    FAILED_TOPIC,
    IMMEDIATE_TOPIC,
    OFFLINE_TOPIC,
    Notice,
    get_queue_name,
)
from service.runtime.settings import Route

# No field has its default value, so a field whose encoded name changes cannot go unnoticed.
SAVED_NOTICE = (
    b'{"kind":"returned","alert":{"id":7,"device":"shed","state":"cleared","acknowledged":true,'
    b'"shelved_until":"2026-05-30T00:00:00Z","fault":"input_lost","severity":"warning","confidence":"confirmed",'
    b'"candidates":["input_lost"],"ts":"2026-05-28T20:26:40Z","since":"2026-05-28T20:20:00Z",'
    b'"cleared_at":"2026-05-28T21:00:00Z","count":2,"evidence":[],"message":"No supply.","advice":"Check the cable.",'
    b'"settled_by":["v_cc"],"retracted":true,"verdict":"fixed","name":"Shed","site":"quarry",'
    b'"maintenance_until":"2026-05-29T00:00:00Z"},"name":"Shed","tags":["north"],"site":"quarry","imported":true}'
)


@pytest.mark.parametrize("notice_type", [b"raised", b"worse", b"cleared", b"returned", b"unshelved", b"reminder"])
def test_saved_notice_is_encoded_again_unchanged(notice_type):
    payload = SAVED_NOTICE.replace(b"returned", notice_type)
    notice = msgspec.json.decode(payload, type=Notice)
    assert notice.build_row(Route(url="json://127.0.0.1"), IMMEDIATE_TOPIC, 0.0).payload == payload


def test_outbox_topics_and_queue_names_are_unchanged():
    assert (IMMEDIATE_TOPIC, OFFLINE_TOPIC, DELAYED_TOPIC, FAILED_TOPIC) == ("prompt", "offline", "held", "refused")
    assert get_queue_name(Route(url="json://127.0.0.1", name="on-call")) == "notify/on-call"
    assert get_queue_name(Route(url="json://127.0.0.1")) == "notify/json-152096"
