"""Prints the Python function that leaked most, by a capture of memray's.

    memray_leader.py CAPTURE
"""

import collections
import sys

from memray import FileReader

leaked: collections.Counter[str] = collections.Counter()
for record in FileReader(sys.argv[1]).get_leaked_allocation_records():
    for function, _, _ in record.stack_trace(1):
        leaked[function] += record.size
print(leaked.most_common(1)[0][0])
