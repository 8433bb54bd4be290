"""Submitting to a head whose job agent is still starting."""

from unittest import mock

import pytest

from mppilab.workers.submitted.client import submit_patiently

# As Ray 2.61 answered on a busy machine.
STARTING = RuntimeError("status code 500: No available agent to submit job, please try again later.")


def test_only_a_missing_agent_is_waited_for_and_not_for_ever():
    def head(*answers):
        return mock.Mock(submit_job=mock.Mock(side_effect=answers))

    assert submit_patiently(head(STARTING, STARTING, "job")) == "job"
    with pytest.raises(RuntimeError, match="No available agent"):
        submit_patiently(head(*[STARTING] * 20, "job"))
    with pytest.raises(RuntimeError, match="already exists"):
        submit_patiently(head(RuntimeError("the job already exists"), "job"))
