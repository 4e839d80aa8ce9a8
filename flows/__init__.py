"""Prefect flows and the command line."""

import os

# Survey data lives on closed networks. Prefect reads these when it is first imported, here and in child processes.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
