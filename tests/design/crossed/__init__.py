"""What tests/design/test_features.py needs in order to cross features, and to check each run against an oracle.

`covering` chooses the runs, `chain` and `machines` state each as a `problem`, and `running` has slsdist make them.
`checks` compares a run with the oracle, which is `closed_loop` and what that imports. Of slsdist, the oracle
imports only the test for lasting errors, which has tests of its own.
"""
