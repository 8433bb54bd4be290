"""The search for each point's best values, before its trials run."""
