"""The suites, one module each. To add one, define its `SUITE` and list it here."""

from benchmarks.suite import Suite
from benchmarks.suites import dense, sketches

SUITES: dict[str, Suite] = {
    "dense": dense.SUITE,
    "sketches": sketches.SUITE,
}
