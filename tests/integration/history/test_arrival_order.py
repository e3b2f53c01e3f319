"""After any arrival order, duplicates and kills, the stored history equals that of the same samples in order."""

import json
import os
import random

from tests.support.fleet_load import publish_messages
from tests.support.history.expected import assert_acknowledgements_consistent, wait_for_revisions
from tests.support.history.reordering import assert_fleet_matches_replay, build_reordered_fleet
from tests.support.servers import wait_until
from tests.support.service import run_sql
from twin.faults.alerts import LATCHING_FAULTS


def get_last_revision_id(db):
    return run_sql(db, "SELECT max(id) FROM events WHERE type = 'history_changed'")[0][0]


def wait_for_stage(db, stage, previous_revision_id):
    """Wait until the revisions for the messages just sent have reached `stage`."""

    def count_pending_revisions():
        return run_sql(db, "SELECT count(revise_from) FROM twins")[0][0]

    # On a busy machine, the revisions may all finish before the first poll.
    wait_until(lambda: count_pending_revisions() or get_last_revision_id(db) != previous_revision_id)
    if stage == "started":
        counts = []

        def has_count_fallen():
            counts.append(count_pending_revisions())
            return counts[-1] < max(counts) or not counts[-1]

        wait_until(has_count_fallen)
    elif stage == "finished":
        wait_for_revisions(db)


def test_history_is_independent_of_arrival_order_duplicates_and_kills(serve, db, mqtt, connect):
    seed = int(os.environ.get("SEED", 1 + db.startswith("sqlite")))
    service, rng, (traces, messages) = serve(db=db), random.Random(seed), build_reordered_fleet(seed)
    publish_messages(mqtt, [(f"chargers/{trace.device}/board", trace.board) for trace in traces])
    stages = ["pending", "started", "finished"]
    # One kill at each stage of a revision, and the same stages without a kill.
    steps = [(stage, should_kill) for stage in stages for should_kill in (False, True)]
    for index, (stage, should_kill) in enumerate(rng.sample(steps, len(steps))):
        previous_revision_id = get_last_revision_id(db)
        publish_messages(mqtt, messages[len(messages) * index // 6 : len(messages) * (index + 1) // 6])
        wait_for_stage(db, stage, previous_revision_id)
        for alert in service.get_items("/alerts", state="active", acknowledged=False):
            if alert["fault"] not in LATCHING_FAULTS:  # acknowledging a latching fault changes the twin's events
                service.call("POST", f"/alerts/{alert['id']}/ack")
        if should_kill:
            service.kill()
            service.start()
    assert_fleet_matches_replay(service, db, traces)
    assert_acknowledgements_consistent(service, db)
    assert service.get_items("/alerts", acknowledged=True, retracted=False)
    assert run_sql(db, "SELECT count(*) FROM events WHERE type = 'history_changed'")[0][0] > len(traces) / 2

    wait_until(lambda: not run_sql(db, "SELECT id FROM outbox"), description="the outbox")
    expected_alert_ids = {
        f"twins/{alert['device']}/alerts/{alert['fault']}": alert["id"]
        for alert in service.get_items("/alerts", state="active")
    }
    new_subscriber = connect("twins/+/alerts/+")
    wait_until(lambda: len(new_subscriber.received) >= len(expected_alert_ids))
    assert {topic: json.loads(body)["alert_id"] for topic, body, _ in new_subscriber.received} == expected_alert_ids
