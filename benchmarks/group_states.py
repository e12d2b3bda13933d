"""A thousand random sequences of runs, refusals, kills and changed inputs. It takes half an hour.

``python -m benchmarks.group_states``. A lost result or a miscounted person raises an error.
"""

from benchmarks.common import print_table
from testbed.study_machine import drive

if __name__ == "__main__":
    print_table(
        {"What happened, without a breach": name.capitalize(), "Times": count}
        for name, count in sorted(drive(sequences=1000, steps=10).items())
    )
