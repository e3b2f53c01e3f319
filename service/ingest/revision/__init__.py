"""Recomputes a device's history when its inputs change in the past.

A device's history is the output of its twin for its samples, board changes and operator actions, in order. The live
twin only moves forward, so a change to an earlier input causes a revision: a second twin replays the inputs from a
checkpoint to the present, the stored events and alerts are rewritten to match its output, and it replaces the live
twin. Late uploads, imports, corrected timestamps and `rediagnose` all cause revisions.

- `schedule` decides when each revision runs.
- `reviser` runs one step of a revision in a batch's transaction.
- `replay` runs the second twin, a bounded number of samples at a time.
- `rewrite` updates the stored events and alerts, and keeps the ids of alerts that still apply.
- `actions` assigns each acknowledgement, shelving, verdict and note to an occurrence of its fault.
- `late_dangers` unshelves and notifies alerts that a revision has made more dangerous.

Only the timestamp from which a device needs a revision is stored. After a crash, the revision restarts from there.
"""
