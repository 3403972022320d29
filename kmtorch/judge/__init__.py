"""The third stage: how far an estimate can be trusted."""
