"""From a point's settings to the compiled programs that run, replay and time its trials."""
