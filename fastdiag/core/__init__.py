"""What every stage shares: errors, checks, limits, options and the `Result`."""

from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.core.lazy import cached_property
from fastdiag.core.limits import EPS, Memory, require_memory, require_work
from fastdiag.core.seeds import fixed_generator
from fastdiag.core.staged import Staged, finish
