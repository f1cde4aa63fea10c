"""The machine: its threads and registers, executors, progress bars, and the cost model."""

from fastdiag.runtime import execution, threads
from fastdiag.runtime.costs import PLANNING_RETURN, cost
from fastdiag.runtime.execution import spread_out
