"""Turns the drivers' measurements into the filter's inputs, on the vehicle and in a replay alike."""

from gkcm.core.measurements import Fix, Odometry
from gkcm.drivers import events
from gkcm.drivers.events import Measurement, Pose, TravelTime
from gkcm.onboard.acoustics import Attitudes, Ranging
from gkcm.onboard.messages import Input


def as_input(event: Measurement, ranging: Ranging, attitudes: Attitudes) -> Input:
    if isinstance(event, TravelTime):  # dated in the middle of the exchange, one travel time before the reply
        return attitudes.with_bearing(ranging.range_of(event), event.bearing, event.travel_time_s)
    if isinstance(event, Pose):
        return Odometry(
            event.t, event.x, event.y, event.yaw, event.depth, event.var_xy, None, event.valid, event.epoch
        )
    if isinstance(event, events.Fix):
        return Fix(event.t, event.lat, event.lon, sigma_m=event.sigma_m)
    return event
