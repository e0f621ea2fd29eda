"""Everything that crosses the bus: two ZeroMQ frames, a topic and one JSON object.

JSON has no NaN or infinity, yet senders write them, as `NaN`, `Infinity`, `1e999` or `null`. Such a range
must get its verdict, so a message that the strict decoder refuses gets a second, slower reading. In an
optional field, each of them means that the field is absent. We write `null`. This module loads neither numpy
nor ZeroMQ.
"""

import json
import math
from enum import StrEnum
from typing import Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Struct

from gkcm.core.errors import InputError
from gkcm.core.geodesy import Origin
from gkcm.core.measurements import BeaconStatus, Fix, Integrity, Odometry, Place, Position, Range, Verdict
from gkcm.drivers.events import Depth, Heading, Velocity

MAX_MESSAGE_BYTES = 16_384  # of an input. Ours are under 1 kB; the rest is room for a sender's own fields.
MAX_NAME_LENGTH = 64  # of a beacon or a device
HEALTH_PERIOD_S = 1.0
_LOST_SIGMA_M = 1e4  # of a vehicle that may be anywhere within its reach of the start

Message = TypeVar("Message", bound=Struct)


class Condition(StrEnum):
    """How a device or an input topic is doing."""

    OK = "ok"
    SILENT = "silent"  # nothing arrives
    LATE = "late"  # something arrives, but measurements are overdue or old
    INVALID = "invalid"  # what arrives cannot be read, or is marked as bad
    NO_PORT = "no_port"  # the serial port cannot be opened
    DOWN = "down"  # the device's daemon does not report; only the filter says this


class DeviceReport(Struct, frozen=True, kw_only=True):
    """A device daemon's account of itself, once a second."""

    device: str
    driver: str = ""
    state: Condition
    detail: str = ""  # for an operator: why the state is not ok
    age_s: float | None = None  # since the last good measurement
    counts: dict[str, int] = {}  # measurements, faults and losses since this daemon started, by kind


class Inhibit(Struct, frozen=True):
    """Forbids or allows every modem's pings. The device daemons hear of it in `health`."""

    inhibited: bool


class NewDive(Struct, frozen=True):
    """The vehicle is at its configured start, and the filter is to forget the dive before."""


class Stamp(Struct, frozen=True):
    """Optional fields of any input, from which the filter counts the messages that never reached it."""

    sender: str = ""  # NAME/RUN, different for each run of each sender
    sender_seq: int = 0  # one more in each message


class InputHealth(Struct, frozen=True):
    state: Condition
    detail: str
    age_s: float | None  # since the last one arrived
    received: int
    invalid: int


class BeaconHealth(BeaconStatus, frozen=True):
    accept_rate: float | None = None  # of the ranges decided so far
    place: tuple[float, float] | None = None  # x and y in the frame of the vehicle's `pose`

    @classmethod
    def of(cls, status: BeaconStatus, place: Place | None = None) -> "BeaconHealth":
        decided = status.accepted + status.rejected
        rate = round(status.accepted / decided, 4) if decided else None
        at = (round(place.x, 2), round(place.y, 2)) if place else None
        return cls(**msgspec.structs.asdict(status), accept_rate=rate, place=at)


class Pose(Struct, frozen=True, omit_defaults=True):
    """The vehicle's corrected pose, which the navigator publishes for each odometry input."""

    t: float
    x: float
    y: float
    yaw: float
    depth: float | None
    covariance: list[list[float]]  # of x, y and yaw
    aided_t: float | None  # of the newest range or fix that has corrected it
    frame: str  # changes when poses no longer join the earlier ones
    vx: float | None = None  # over ground, m/s
    vy: float | None = None
    lat: float | None = None  # only when the frame is on the Earth
    lon: float | None = None
    # A default that comes from a factory is written, which the other defaults are not.
    integrity: Integrity = msgspec.field(default_factory=lambda: Integrity.UNCHECKED)
    utc_s: float | None = None  # `t` in seconds since 1970, when the inputs' clock is tied to UTC
    coasting: bool = False  # the odometry is not valid, so the velocity is a guess
    start_lost: bool = False  # the frame is the odometry's own, and the filter has restarted in mid-dive

    @classmethod
    def of(cls, at: Position, session: str) -> "Pose":
        lat, lon = map(float, at.origin.to_lat_lon(at.x, at.y)) if at.origin else (None, None)
        head = at.t, at.x, at.y, at.yaw, at.depth, at.covariance, at.aided_t, f"{session}/{at.frame}"
        return cls(*head, at.vx, at.vy, lat, lon, at.integrity)

    def as_lost(self) -> "Pose":
        """For a pose in the odometry's own frame, where the configuration promises the world's."""
        variances = _LOST_SIGMA_M**2, _LOST_SIGMA_M**2, self.covariance[2][2]
        covariance = [[variances[row] * (row == column) for column in range(3)] for row in range(3)]
        return msgspec.structs.replace(self, covariance=covariance)


class Estimate(Struct, frozen=True):
    """What the filter makes of one odometry input, for the navigator."""

    pose: Pose
    odometry: Odometry
    origin: Origin | None = None  # of the pose's frame
    start_lost: bool = False  # the session began in mid-dive
    is_lost: bool = False  # and the start that it lost was the only thing to place the vehicle so far

    @classmethod
    def of(cls, at: Position | None, odometry: Odometry, session: str) -> "Estimate | None":
        """None if the filter has dropped that odometry."""
        if at is None or at.t != odometry.t:
            return None
        pose = msgspec.structs.replace(Pose.of(at, session), coasting=not odometry.valid)
        return cls(pose, odometry, at.origin)


class Places(Struct, frozen=True):
    """Where the filter puts the beacons, for the navigator."""

    frame: str
    placed: dict[str, Place]


class Health(Struct, frozen=True, kw_only=True):
    t: float  # the host's monotonic clock
    utc_s: float | None = None  # its wall clock at `t`, in seconds since 1970
    state: Literal["running", "stopped"]
    session: str = ""
    uptime_s: float = 0.0
    history: str = ""  # the endpoint that serves missed messages
    next_seq: dict[str, int] = {}  # by numbered topic
    inputs: dict[str, InputHealth] = {}
    devices: dict[str, DeviceReport] = {}
    beacons: dict[str, BeaconHealth] = {}
    counts: dict[str, int] = {}  # drops, losses and other events, by cause
    faults: dict[str, str] = {}  # why the `record`, `checkpoint` or `dive` mark cannot be written just now
    advice: list[str] = []  # sentences for the operator, each naming a key to change
    pose: Pose | None = None  # the filter's newest estimate
    inhibited: bool | None = None  # what the last `inhibit` message said


class _VerdictByKeyword(Verdict, frozen=True, kw_only=True):
    """Leaves `session` and `next_inlier` the positions that they have in the public constructor."""

    probability: float | None = None
    prediction_sigma_m: float | None = None


class PublishedVerdict(_VerdictByKeyword, frozen=True, omit_defaults=True):
    session: str = ""  # `seq` and `id` are unique within one session
    next_inlier: int | None = None  # of a retraction: the inlier that it takes back has a lower `seq`


class Inlier(Struct, frozen=True, omit_defaults=True):
    """An accepted range with the dead-reckoned pose at `t`, ready to fuse."""

    seq: int
    id: int
    t: float
    beacon: str
    range_m: float
    sigma_m: float
    x: float
    y: float
    yaw: float
    session: str
    depth: float | None = None
    source_x: float | None = None  # as a moving source reported them
    source_y: float | None = None
    source_depth: float | None = None
    source_sigma_m: float | None = None


class Fetch(Struct, frozen=True):
    """A request to the history for one topic's messages from `seq` on."""

    session: str
    seq: int


class Fetched(Struct, frozen=True):
    """The head of the history's reply. One frame follows for each message, numbered from `seq`."""

    session: str
    seq: int
    next_seq: int


class Topic(Generic[Message]):
    def __init__(self, name: str, type: type[Message]) -> None:
        self.name = name
        self.frame = name.encode()
        self.type = type
        self.decode_strict = msgspec.json.Decoder(type).decode
        fields = msgspec.structs.fields(type)
        self._floats = [field.name for field in fields if field.type is float and field.required]
        self._optional = [field.name for field in fields if not field.required]

    def decode(self, payload: bytes) -> Message:
        """Read a payload, or raise InputError with the cause."""
        try:
            return self.decode_strict(payload)
        except (ValueError, RecursionError):
            return self.decode_lenient(payload)[0]

    def decode_lenient(self, payload: bytes) -> tuple[Message, list[str]]:
        """The message, and the optional fields that were left out of it because they are not finite."""
        try:
            fields = json.loads(payload.rstrip(b"\0"))  # C senders are apt to include the terminator
            left_out = []
            if isinstance(fields, dict):
                fields |= {name: math.nan for name in self._floats if fields.get(name, 0) is None}
                for name in self._optional:
                    if name in fields and _is_unknown(fields[name]) and fields.pop(name) is not None:
                        left_out.append(name)
            message = msgspec.convert(fields, self.type)
            encode(message)  # `json` lets through half a surrogate pair, which could never be sent on
            return message, left_out
        except (ValueError, RecursionError, OverflowError) as error:
            raise InputError(f"malformed `{self.name}` message: {error}") from None


def _is_unknown(value: object) -> bool:
    if isinstance(value, list):
        return any(map(_is_unknown, value))
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _table(**types: type[Struct]) -> dict[str, Topic[Any]]:
    return {name: Topic(name, type) for name, type in types.items()}


INPUTS = _table(
    odometry=Odometry,  # 1 to 20 Hz
    range=Range,  # up to a few a second
    fix=Fix,  # up to 10 Hz, at the surface
    velocity=Velocity,  # these three are dead-reckoned into odometry; 1 to 20 Hz each
    heading=Heading,
    depth=Depth,
    device=DeviceReport,  # 1 Hz from each device daemon
    inhibit=Inhibit,  # at each change
    new_dive=NewDive,  # once before each dive
)
OUTPUTS = _table(
    verdict=PublishedVerdict,  # one to three for each range
    inlier=Inlier,  # one for each accepted range
    odometry=Odometry,  # each pose that the filter was given, before any verdict that rests on it
    health=Health,  # 1 Hz
    estimate=Estimate,  # for each pose, and
    places=Places,  # before each health, but both only while a navigator subscribes to them
    heading=Heading,  # each one that came in, while a modem's daemon subscribes, to level its bearings
)
NUMBERED = ("verdict", "inlier")  # each has its own gapless `seq`, and a history

Input = Odometry | Range | Fix | Velocity | Heading | Depth | DeviceReport

_INPUT_OF_TYPE = {topic.type: topic for topic in INPUTS.values()}


def _plain(scalar: Any) -> Any:
    """One of numpy's, which the engine's arithmetic may leave in a field. It must not cost the session."""
    if not hasattr(scalar, "item"):
        raise TypeError(f"a message cannot hold a {type(scalar).__name__}")
    return scalar.item()


encode = msgspec.json.Encoder(enc_hook=_plain).encode


def input_frames(message: Input | NewDive, stamp: Stamp | None = None) -> tuple[bytes, bytes]:
    """The two frames that carry a message to the filter."""
    payload = encode(message)
    if stamp is not None:
        payload = payload[:-1] + b"," * (payload != b"{}") + encode(stamp)[1:]
    return _INPUT_OF_TYPE[type(message)].frame, payload


def json_schema(type: type[Struct]) -> dict[str, Any]:
    """A self-contained JSON schema of what we write for a type, with the object itself at the top."""
    (top,), parts = msgspec.json.schema_components([type], ref_template="#/$defs/{name}")
    schema: dict[str, Any] = parts.pop(top["$ref"].rpartition("/")[2])
    if issubclass(type, Verdict):  # the only message that repeats numbers which are not finite
        for name in ("t", "range_m", "decided_at"):
            schema["properties"][name] = {"type": ["number", "null"]}
    return schema | ({"$defs": parts} if parts else {})
