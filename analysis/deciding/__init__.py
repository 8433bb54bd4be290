"""Stopping once a question is answered: the rule on plain arrays, and its use on a study."""
