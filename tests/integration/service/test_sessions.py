"""Sessions of the web page are random, are stored as digests, expire, and end at sign-out."""

import time

import httpx
import pytest

from service.store import sessions
from service.store.database import Database
from service.store.migrate import open_database
from tests.support.service import run_sql

OPERATOR_TOKEN, READER_TOKEN = "operator-secret", "reader-secret"


@pytest.fixture
def http():
    """A client without a token. Each test passes cookies explicitly."""
    with httpx.Client(trust_env=False, timeout=30) as client:
        yield client


def create_headers(cookie):
    return {"Cookie": f"chargetwin={cookie}"}


def sign_in(http, service, token, previous_cookie=""):
    response = http.post(
        f"{service.url}/api/v1/session", json={"token": token}, headers=create_headers(previous_cookie)
    )
    return response.cookies["chargetwin"]


def sign_out(http, service, cookie):
    assert http.delete(f"{service.url}/api/v1/session", headers=create_headers(cookie)).status_code == 204


def get_role(http, service, cookie):
    response = http.get(f"{service.url}/api/v1/access", headers=create_headers(cookie))
    assert response.status_code in (200, 401), response.text
    return response.json().get("role")


def test_session_lasts_until_sign_out_expiry_or_a_change_of_its_token(serve, db, http):
    service = serve(db=db, token=OPERATOR_TOKEN, read_token=READER_TOKEN)
    first_cookie, second_cookie, replaced_cookie, reader_cookie = (
        sign_in(http, service, token) for token in (*[OPERATOR_TOKEN] * 3, READER_TOKEN)
    )
    replacement_cookie = sign_in(http, service, OPERATOR_TOKEN, replaced_cookie)
    assert len({first_cookie, second_cookie, replaced_cookie, replacement_cookie, reader_cookie}) == 5
    rows = run_sql(db, "SELECT digest, expires FROM sessions")
    assert [expires for _, expires in rows] == [pytest.approx(time.time() + 30 * 86_400, abs=600)] * 4
    for digest, _ in rows:
        assert not any(
            secret in digest
            for secret in (first_cookie, second_cookie, replacement_cookie, reader_cookie, OPERATOR_TOKEN, READER_TOKEN)
        )
        assert get_role(http, service, digest) is None

    sign_out(http, service, first_cookie)
    roles = [
        get_role(http, service, cookie)
        for cookie in (
            first_cookie,
            replaced_cookie,
            second_cookie,
            replacement_cookie,
            reader_cookie,
            OPERATOR_TOKEN,
            "",
        )
    ]
    assert roles == [None, None, "operator", "operator", "reader", None, None]

    assert service.stop() == 0
    service = serve(db=db, token=OPERATOR_TOKEN, read_token="another-reader-secret")
    assert [get_role(http, service, cookie) for cookie in (first_cookie, second_cookie, reader_cookie)] == [
        None,
        "operator",
        None,
    ]

    run_sql(db, "UPDATE sessions SET expires = :now", now=time.time())
    assert get_role(http, service, second_cookie) is None
    sign_in(http, service, OPERATOR_TOKEN)
    assert run_sql(db, "SELECT count(*) FROM sessions") == [(1,)]


def test_sign_out_on_another_instance_ends_only_that_sessions_stream(serve, postgres, http):
    settings = {"db": postgres.create_database(), "token": OPERATOR_TOKEN}
    active, standby = serve(**settings), serve(**settings, ready=False)
    ended_cookie, kept_cookie = sign_in(http, standby, OPERATOR_TOKEN), sign_in(http, standby, OPERATOR_TOKEN)
    url = f"{active.url}/api/v1/stream"
    with (
        http.stream("GET", url, headers=create_headers(ended_cookie)) as ended_stream,
        http.stream("GET", url, headers=create_headers(kept_cookie)) as kept_stream,
    ):
        assert (ended_stream.status_code, kept_stream.status_code) == (200, 200)
        sign_out(http, standby, ended_cookie)
        active.call("POST", "/devices/shed/samples", [{"ts": time.time(), "v_bat": 3.8, "v_prog": 1.0, "chrg": True}])
        active.call("PUT", "/devices/shed/board", {"capacity_mah": 2000})
        assert '"device":"shed"' in next(line for line in kept_stream.iter_lines() if line.startswith("data:"))
        assert b"data:" not in ended_stream.read()


def test_database_failure_is_503_and_keeps_the_session(serve, tmp_path, http):
    db = f"sqlite:///{tmp_path / 'test.db'}"
    service = serve(db=db, token=OPERATOR_TOKEN)
    cookie = sign_in(http, service, OPERATOR_TOKEN)
    run_sql(db, "ALTER TABLE sessions RENAME TO unavailable")
    assert http.get(f"{service.url}/api/v1/access", headers=create_headers(cookie)).status_code == 503
    run_sql(db, "ALTER TABLE unavailable RENAME TO sessions")
    assert get_role(http, service, cookie) == "operator"


async def test_oldest_sessions_of_a_role_are_evicted_beyond_the_limit(db, monkeypatch):
    monkeypatch.setattr(sessions, "MAX_SESSIONS_PER_ROLE", 2)
    database = Database(db)
    try:
        await open_database(database)
        for index, digest in enumerate(["operator:a", "reader:b", "reader:c", "reader:d", "reader:e"]):
            await database.write(sessions.insert_session, digest, 100 + index, 0)
    finally:
        database.close()
    assert run_sql(db, "SELECT digest FROM sessions ORDER BY expires") == [
        ("operator:a",),
        ("reader:d",),
        ("reader:e",),
    ]
