"""Lists senders whose messages are unused, and adopts those that report a lithium cell.

See docs/reference/discovery.md.

message → leaves (its values) + sender identity → source → classification → adoption → mappings
"""
