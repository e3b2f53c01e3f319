"""Applies the alert projection's rules for dangers to alerts that a revision has rewritten."""

from sqlalchemy import Connection

from schemas.events import AlertUpdated
from service.ingest.revision.rewrite import RewriteResult
from service.store.alert_projection import AppliedEvent, is_new_danger, load_active_alerts, save_alerts


def escalate_late_dangers(connection: Connection, device: str, result: RewriteResult) -> list[AppliedEvent]:
    """Unshelve alerts that have become a new danger, and return the entries that `result.notifiable_entries` lacks.

    Those are the worsenings and recurrences of active alerts, which change neither `severity` nor `count`.
    """
    unshelved_alerts = [
        new_alert
        for old_alert, new_alert in result.alerts
        if old_alert and new_alert.shelved_until and is_new_danger(new_alert, old_alert)
    ]
    updates = [
        event for event in result.events if isinstance(event, AlertUpdated) and (event.worsened or event.recurred)
    ]
    active_by_id = {alert.id: alert for alert in load_active_alerts(connection, device)} if updates else {}
    # Use the same objects as `result.notifiable_entries`, so that its alerts are unshelved too.
    active_by_id |= {new_alert.id: new_alert for _, new_alert in result.alerts if new_alert.id in active_by_id}
    entries = {}
    for event in updates:
        if alert := active_by_id.get(event.alert_id or 0):
            entries[alert.id] = AppliedEvent(event, alert, alert)
            if is_new_danger(event, alert):
                unshelved_alerts.append(alert)
    for alert in unshelved_alerts:
        alert.shelved_until = None
    save_alerts(connection, list({alert.id: alert for alert in unshelved_alerts}.values()))
    notified_ids = {entry.new_alert.id for entry in result.notifiable_entries if entry.new_alert}
    return [entry for alert_id, entry in entries.items() if alert_id not in notified_ids]
