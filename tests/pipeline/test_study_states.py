"""No sequence of runs and changes loses a result or miscounts a person."""

from testbed.study_machine import drive


def test_random_sequences_lose_no_result_and_count_each_person_once(own_workers):
    tally = drive(sequences=12, steps=10)
    assert tally["group runs"] > 60 and tally["runs: killed"] and tally["refused flags"]
