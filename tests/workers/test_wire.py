import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import slsdist
from slsdist.control.patches.local_models import LocalModels
from slsdist.workers.wire import messages as wire
from slsdist.workers.wire.messages import KINDS, Frame, HostHeartbeat, Models, WorkerHeartbeat


def samples():
    scenario = slsdist.mesh_scenario(2, 2)
    model = LocalModels(scenario.system, scenario.specification, 1, 20).model(0, np.arange(4))
    heartbeat = HostHeartbeat("a", "host", 1, [WorkerHeartbeat(0, 2, "idle", 3, [1], 0.5, 0)], "")
    return [wire.encode("run", 1, 0, body) for body in (Frame(3, np.arange(4.0)), Models([model]), heartbeat)]


SAMPLES = samples()
PLAIN = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=16),
    lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.integers(0, 3), inner, max_size=2),
    max_leaves=15,
)


def decodes_or_is_dropped(data):
    with contextlib.suppress(wire.BadMessage):
        assert wire.decode_frame("run", 1, data)[2].dtype == float
    with contextlib.suppress(wire.BadMessage):
        message = wire.decode("run", data)
        assert type(message.body) in KINDS
        wire.decode("run", wire.encode("run", message.epoch, message.sender, message.body))


@settings(max_examples=500)
@given(st.binary(max_size=200))
def test_arbitrary_bytes(data):
    decodes_or_is_dropped(data)


@settings(max_examples=1_000)
@given(st.sampled_from(SAMPLES), st.integers(0, 10_000), st.binary(max_size=4), st.integers(0, 4))
def test_damaged_messages(data, at, junk, removed):
    at %= len(data)
    decodes_or_is_dropped(data[:at] + junk + data[at + removed :])


@settings(max_examples=300)
@given(st.integers(-1, len(KINDS)), PLAIN)
def test_arbitrary_fields_in_a_good_envelope(kind, fields):
    decodes_or_is_dropped(msgpack.packb([wire.PROTOCOL, "run", 1, 0, kind, fields]))


@given(st.lists(st.floats()))
def test_an_array_keeps_its_bits(values):
    data = np.array(values)[::2]
    assert wire.decode("run", wire.encode("run", 2, 5, Frame(1, data))).body.data.tobytes() == data.tobytes()
    assert wire.encode_frame("run", 2, 5, 1, data) == wire.encode("run", 2, 5, Frame(1, data))


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ([wire.PROTOCOL + 1, "run", 1, 0, 0, [1, [[0], b""]]], "protocol version"),
        ([wire.PROTOCOL, "other", 1, 0, 0, [1, [[0], b""]]], "another run"),
        ([wire.PROTOCOL, "run", 1, 0, 0, [1, [[2], bytes(8)]]], "shape"),
        ([wire.PROTOCOL, "run", 1, 0, 0, ["1", [[0], b""]]], "expected int"),
    ],
)
def test_the_reason_for_a_drop_is_given(parts, reason):
    with pytest.raises(wire.BadMessage, match=reason):
        wire.decode("run", msgpack.packb(parts))
