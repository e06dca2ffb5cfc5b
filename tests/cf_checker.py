"""The IOOS compliance checker, as an assertion."""

import warnings

from compliance_checker.suite import CheckSuite


def assert_strictly_cf(path):
    """What `compliance-checker --test=cf:1.11 --criteria=strict PATH` demands."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        CheckSuite.load_all_available_checkers()
        suite = CheckSuite()
        with suite.load_dataset(str(path)) as dataset:
            groups, crashes = suite.run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert not crashes, crashes
    assert groups
    failures = [(group.name, group.msgs) for group in groups if group.value[0] != group.value[1]]
    assert not failures, failures
