"""The service: ingest, store, outbox, HTTP API, web page and command line."""
