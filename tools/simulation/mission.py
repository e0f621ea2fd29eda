"""What describes a simulated mission: the route, the vehicle, the water and the beacons.

Places are complex numbers, east + i north, in metres. A lasting error is given by its size, and a dive draws
only its sign or direction, so that every seed shows the effect that the mission is there for.
"""

from typing import NamedTuple

from msgspec import Struct


class Waypoint(NamedTuple):
    place: complex
    depth_m: float
    hold_s: float = 0.0  # how long the vehicle then lies stopped


class Spell(NamedTuple):
    """A stretch of the dive in which something is wrong."""

    start_s: float
    length_s: float

    def covers(self, t: float) -> bool:
        return 0 <= t - self.start_s < self.length_s


class Vehicle(Struct, frozen=True, kw_only=True):
    """How it moves, and what is wrong with its dead reckoning."""

    speed_mps: float  # through the water
    turn_radius_m: float
    climb_mps: float = 0.5
    pose_interval_s: float = 1.0
    dvl_range_m: float | None = 120.0  # the greatest altitude with bottom lock; None without a DVL
    scale_error: float = 0.0  # of its speed
    misalignment_deg: float = 0.0  # between its heading and the axis along which it measures speed
    hard_iron: float = 0.0  # as shares of the Earth's horizontal field
    soft_iron: float = 0.0
    gyro_deg_per_h: float = 0.0
    yaw_walk_rad: float = 0.0  # after one second
    position_walk_m: float = 0.0  # after one second, on each axis
    satellite_sigma_m: float = 0.0  # if not zero, the poses are a satellite receiver's, with this slow error


class Water(Struct, frozen=True, kw_only=True):
    depth_m: float
    current_mps: float = 0.08  # at the surface, and half of that at the seabed
    surface_sound_mps: float = 1500.0
    thermocline_mps: float = 0.0  # the sound speed that is lost on the way down, as the water cools
    mixed_layer_m: float = 0.0  # the cooling begins at this depth
    thermocline_m: float = 500.0  # and is two thirds complete this much further down
    tide_m: float = 0.0  # the amplitude, by which the depth of a beacon on the seabed changes
    wall_x: float | None = None  # a quay that runs north and reflects
    ridges: tuple[tuple[complex, complex], ...] = ()  # the ends of each; it shadows the paths that cross it


class Beacon(Struct, frozen=True):
    place: complex
    depth_m: float
    watch_circle_m: float = 0.0  # of a buoy, which lies downstream of its anchor
    patrol: complex = 0j  # a ship steams this far to either side of its place, and reports where it is


class Ranging(Struct, frozen=True, kw_only=True):
    cycle_s: float  # between two pings of one beacon
    sigma_m: float
    one_way: bool = False
    clock_drift: float = 0.0  # of the vehicle's clock, in seconds a second
    turnaround_error_m: float = 0.0  # of each beacon
    shadowed: float = 0.2  # the share of the time that a beacon has no direct path, besides the ridges
    shadow_cycles: float = 3.0  # the mean length of such a spell
    shadow_deg: float = 9.0  # echoes that arrive within this of the direct path are shadowed with it
    lost: float = 0.1  # the share of pings that are not sent or not answered
    false_alarms: float = 0.08  # the share of pings during which noise triggers the receiver
    harmless_m: float = 0.0  # set where the vehicle's own drift between two pings is over ten sigmas
    bearing_sigma_deg: float = 2.0  # of a USBL head, for a level arrival
    head_misalignment_deg: float = 1.0  # of that head, about the vertical

    @property
    def harm_m(self) -> float:
        """A range this far from the direct path's is false. An echo that is nearer is not scored."""
        return max(10 * self.sigma_m, self.harmless_m)


class Mission(Struct, frozen=True, kw_only=True):
    route: tuple[Waypoint, ...]  # from the start, which is at 0
    vehicle: Vehicle
    water: Water
    beacons: dict[str, Beacon]
    ranging: Ranging
    dropouts: tuple[Spell, ...] = ()  # the DVL loses bottom lock, and says so
    false_locks: tuple[Spell, ...] = ()  # it locks on to a shoal of fish, and does not say so
    anomalies: tuple[Spell, ...] = ()  # iron on the seabed pulls the compass aside
    noise_bursts: tuple[Spell, ...] = ()  # a thruster triggers the receiver before most replies
