"""Latitude and longitude as metres east and north of an origin, on the WGS 84 ellipsoid's tangent plane."""

import math

_EQUATORIAL_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def east_north(
    lon_deg: float, lat_deg: float, origin_lon_deg: float, origin_lat_deg: float
) -> tuple[float, float]:
    origin_lat, turn = math.radians(origin_lat_deg), math.radians(lon_deg - origin_lon_deg)
    from_axis_m, height_m = _meridian_point(math.radians(lat_deg))
    origin_from_axis_m, origin_height_m = _meridian_point(origin_lat)
    outward_m = from_axis_m * math.cos(turn) - origin_from_axis_m
    north_m = (height_m - origin_height_m) * math.cos(origin_lat) - outward_m * math.sin(origin_lat)
    return from_axis_m * math.sin(turn), north_m


def _meridian_point(lat: float) -> tuple[float, float]:
    """The distances from the Earth's axis and from the equator's plane."""
    normal_m = _EQUATORIAL_RADIUS_M / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(lat) ** 2)
    return normal_m * math.cos(lat), normal_m * (1 - _ECCENTRICITY_SQUARED) * math.sin(lat)
