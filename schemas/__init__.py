"""The data types that the packages and users exchange: samples, boards, events, states and HTTP API bodies."""
