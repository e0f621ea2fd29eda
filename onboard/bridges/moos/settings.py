"""The keys of a `[bridges.NAME]` table of kind `moos`."""

import re

from gkcm.core.errors import InputError
from gkcm.drivers.events import Pose, TravelTime
from gkcm.onboard.bridges.link import PortSettings
from gkcm.onboard.transport.port import network_address

_NAME = re.compile(r"[\w.-]{1,200}", re.ASCII)  # of a variable or a client
_POSTS = ("X", "Y", "LAT", "LONG", "HEADING", "SIGMA", "INTEGRITY", "RANGE")
POSE_PARTS = ("x", "y", "heading")  # which a pose needs; the depth is optional


class MoosSettings(PortSettings, frozen=True, kw_only=True, tag="moos"):
    client_name: str = "gkcm"
    x_variable: str = "NAV_X"  # an empty variable is not read
    y_variable: str = "NAV_Y"
    heading_variable: str = "NAV_HEADING"
    depth_variable: str = "NAV_DEPTH"
    range_variable: str = "BRS_RANGE_REPORT"
    vehicle: str = ""  # the `vname` of our ranges, where the database has other vehicles' too
    prefix: str = "GKCM"  # of the variables that are posted

    def __post_init__(self) -> None:
        super().__post_init__()
        address = network_address(self.port)
        if address is None or address.scheme != "tcp":
            raise InputError(f'port must be like "tcp://127.0.0.1:9000" for a MOOSDB, not {self.port!r}')
        read = {f"{role}_variable": variable for role, variable in self.variables.items()}
        for key, name in (read | {"client_name": self.client_name, "prefix": self.prefix}).items():
            if not _NAME.fullmatch(name):
                raise InputError(f"{key} = {name!r} must be made of letters, digits, `_`, `.` and `-`")
        if 0 < len(self.variables.keys() & POSE_PARTS) < len(POSE_PARTS):
            raise InputError("give all of x_variable, y_variable and heading_variable, or make all empty")
        posted = {self.posted(post).upper() for post in _POSTS}
        for key, variable in read.items():
            if variable.upper() in posted:
                raise InputError(
                    f"{key} = {variable!r} is also posted, since prefix = {self.prefix!r}, so the bridge "
                    "would read back its own output: read another variable, or change the prefix"
                )
            if list(read.values()).count(variable) > 1:
                raise InputError(f"{key} = {variable!r} is also the variable of another key")

    @property
    def variables(self) -> dict[str, str]:
        """Those that are read, by role."""
        named = {role: getattr(self, f"{role}_variable") for role in (*POSE_PARTS, "depth", "range")}
        return {role: variable for role, variable in named.items() if variable}

    @property
    def gives(self) -> frozenset[type]:
        return frozenset(
            kind for role, kind in (("x", Pose), ("range", TravelTime)) if role in self.variables
        )

    def posted(self, post: str) -> str:
        return f"{self.prefix.removesuffix('_')}_{post}"
