"""What tests/design/test_features.py needs in order to cross features, and to check each run against an oracle.

`covering` chooses the runs, `problem` and `chain` state them, and `running` has slsdist make them. The oracle is
`closed_loop`, with `planning`, `feedback` and `estimation`. It is written from the manual, and imports no slsdist.
"""
