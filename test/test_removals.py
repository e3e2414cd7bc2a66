"""`benchmarks.safety_checks` still finds each check that it is to remove."""

import ast

from benchmarks.removals import REMOVALS
from installed import ROOT


def test_the_list_of_safety_checks_fits_the_source():
    for removal in REMOVALS:
        source = (ROOT / "rmpc_ros" / removal.file).read_text("utf-8")
        assert ast.dump(ast.parse(removal.applied_to(source))) != ast.dump(ast.parse(source))
