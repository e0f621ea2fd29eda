"""A solution as files: TUM, CSV, GeoJSON, and `[beacons]` tables for the next dive's configuration."""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gkcm.core.errors import InputError
from gkcm.core.limits import DEPTH_SIGMA_M
from gkcm.tools.report.page import printable
from gkcm.tools.solution.result import Solution

# A spreadsheet runs a cell that begins with one of these, or with its full-width twin.
_FORMULA_MARKS = (*"=+-@", *"\uff1d\uff0b\uff0d\uff20")
NOT_ON_EARTH = (
    "the solution is not on the Earth. It needs fixes or a survey in latitude and longitude, or lat and lon "
    "under [frame]"
)
_UTC_LIMITS_S = (-62_135_596_800.0, 253_402_300_799.0)  # the years 1 to 9999
_BATCH = 50_000  # poses turned into text at once, which bounds the memory for it


def write_tum(path: Path, solution: Solution) -> None:
    """Lines of `t x y z qx qy qz qw`, with z up."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for t, x, y, yaw, depth, *_ in _poses(solution):
            z = 0.0 if math.isnan(depth) else -depth
            file.write(
                f"{t!r} {x:z.4f} {y:z.4f} {z:z.4f} 0 0 {math.sin(yaw / 2):.9f} {math.cos(yaw / 2):.9f}\n"
            )


def write_track_csv(path: Path, solution: Solution) -> None:
    form = "{!r},{:z.4f},{:z.4f},{:z.6f},{:z.4f}" + ",{:z.8f},{:z.8f}" * bool(solution.origin)
    _write_numbers(path, ",".join(["t,x,y,yaw,depth", *_earth_columns(solution)]), form, _poses(solution))


def write_navigation_csv(path: Path, solution: Solution) -> None:
    header = "utc,t,lat,lon,depth,heading_deg,sigma_east_m,sigma_north_m,aid_age_s"
    _write_numbers(path, header, "{},{!r},{:z.8f},{:z.8f}" + ",{:z.3f}" * 5, _navigation(solution))


def _navigation(solution: Solution) -> Iterator[list[object]]:
    unknown = np.full((len(solution.track), 2), math.nan)
    sigmas_m = unknown if solution.axis_sigmas_m is None else solution.axis_sigmas_m
    ages_s = unknown[:, 0] if solution.aid_ages_s is None else solution.aid_ages_s
    for start in range(0, len(solution.track), _BATCH):
        batch = slice(start, start + _BATCH)
        t, x, y, yaw, depth = solution.track[batch].T
        lat_lon = np.c_[solution.origin.to_lat_lon(x, y)] if solution.origin else unknown[batch]
        heading = np.round(90 - np.degrees(yaw), 3) % 360
        table = np.c_[t, lat_lon, depth, heading, sigmas_m[batch], ages_s[batch]].tolist()
        yield from ([utc or "", *row] for utc, row in zip(_utc(solution, t), table, strict=True))


def _utc(solution: Solution, times: ArrayLike) -> list[str | None]:
    """ISO 8601, to the millisecond."""
    offset_s = math.nan if solution.utc_offset_s is None else solution.utc_offset_s
    unix_s = np.asarray(times, float) + offset_s
    known = (_UTC_LIMITS_S[0] <= unix_s) & (unix_s <= _UTC_LIMITS_S[1])
    moments = np.round(np.where(known, unix_s, 0.0) * 1000).astype(np.int64).astype("datetime64[ms]")
    texts = np.datetime_as_string(moments, timezone="UTC").tolist()
    return [text if is_known else None for text, is_known in zip(texts, known.tolist(), strict=True)]


def write_beacons_csv(path: Path, solution: Solution) -> None:
    rows = []
    for beacon in solution.beacons:
        (xx, xy, _), (_, yy, _), (_, _, zz) = beacon.covariance.tolist()
        place = map(_number, (beacon.x, beacon.y, beacon.depth))
        spread = (_number(each, ".6g") for each in (xx, xy, yy, None if beacon.depth is None else zz))
        rows.append([_text(beacon.name), *place, *spread, beacon.ranges, beacon.first_t, beacon.last_t])
        rows[-1] += _degrees(solution.origin.to_lat_lon(beacon.x, beacon.y) if solution.origin else ())
    header = "beacon,x,y,depth,var_x,cov_xy,var_y,var_depth,ranges,first_t,last_t"
    _write_csv(path, [*header.split(","), *_earth_columns(solution)], rows)


def write_geojson(path: Path, solution: Solution) -> None:
    """RFC 7946: the track as a line, cut where it crosses the date line, and a point for each beacon.

    The format has no place for a vertex's time. `coordinateProperties` holds them, as Mapbox proposed."""
    if solution.origin is None:
        raise InputError(f"cannot write --geojson {path}: {NOT_ON_EARTH}")

    def span(first_t: float, last_t: float) -> dict[str, object]:
        first_utc, last_utc = _utc(solution, [first_t, last_t])
        return {"first_t": first_t, "last_t": last_t, "first_utc": first_utc, "last_utc": last_utc}

    features: list[tuple[str, object, dict[str, object]]] = []
    if len(track := solution.track) > 1:
        lat, lon = solution.origin.to_lat_lon(track[:, 1], track[:, 2])
        lines = _cut(np.c_[lon, lat, track[:, 0]])

        def nested(parts: list[object]) -> object:
            return parts if len(lines) > 1 else parts[0]

        times = {"t": nested([line[:, 2] for line in lines])}
        if solution.utc_offset_s is not None:
            times["times"] = nested([_utc(solution, line[:, 2]) for line in lines])
        said = {"name": "track", **span(track[0, 0], track[-1, 0])}
        said |= {} if solution.sigmas_m is None else {"sigma_m": round(solution.sigmas_m.max(), 3)}
        kind = "MultiLineString" if len(lines) > 1 else "LineString"
        features.append(
            (kind, nested([line[:, :2] for line in lines]), said | {"coordinateProperties": times})
        )
    for beacon in solution.beacons:
        said = {"name": beacon.name, "depth": beacon.depth, "sigma_m": round(beacon.sigma_m, 3)}
        said |= {"ranges": beacon.ranges, **span(beacon.first_t, beacon.last_t)}
        features.append(("Point", np.array(solution.origin.to_lat_lon(beacon.x, beacon.y)[::-1]), said))
    listed = [
        {"type": "Feature", "geometry": {"type": kind, "coordinates": at}, "properties": said}
        for kind, at, said in features
    ]
    text = json.dumps(
        {"type": "FeatureCollection", "features": listed}, default=lambda at: at.round(8).tolist()
    )
    path.write_text(text + "\n", encoding="utf-8")


def _cut(points: np.ndarray) -> list[np.ndarray]:
    """Rows of longitude, latitude and time, as lines that each end on the date line rather than cross it."""
    lines = np.split(points, np.flatnonzero(abs(np.diff(points[:, 0])) > 180) + 1)
    for index in range(len(lines) - 1):
        last, following = lines[index][-1], lines[index + 1][0]
        edge, before, after = math.copysign(180, last[0]), 180 - abs(last[0]), 180 - abs(following[0])
        _, lat, t = last + (following - last) * before / (before + after or 1)
        lines[index] = np.r_[lines[index], [(edge, lat, t)]]
        lines[index + 1] = np.r_[[(-edge, lat, t)], lines[index + 1]]
    return lines


def write_survey(path: Path, solution: Solution) -> None:
    """Each beacon's last place."""
    lines = ["# Beacons that `gkcm replay` placed.", *(f"# {printable(each)}" for each in solution.remarks())]
    if not solution.origin:
        frame = (
            "the frame of that dive's surveys"
            if solution.is_placed
            else "the frame of that dive's first pose"
        )
        lines.append(f"# x and y are in {frame}, which the next dive must share.")
    for name, beacon in {each.name: each for each in solution.beacons}.items():
        key = json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")  # TOML's strings are JSON's
        lines += ["", f"[beacons.{key}]"]
        if solution.origin:
            lat, lon = _degrees(solution.origin.to_lat_lon(beacon.x, beacon.y))
            lines += [f"lat = {lat}", f"lon = {lon}"]
        else:
            lines += [f"x = {beacon.x:z.3f}", f"y = {beacon.y:z.3f}"]
        lines.append(f"sigma_m = {min(max(beacon.sigma_m, 0.01), 1e4):.2f}")
        if beacon.depth is not None:
            # The filter takes a given depth to be good to DEPTH_SIGMA_M, so a vaguer one is only a comment.
            sigma_m = math.sqrt(beacon.covariance[2, 2])
            mark = "# " if sigma_m > 2 * DEPTH_SIGMA_M else ""
            lines.append(f"{mark}depth_m = {beacon.depth:z.2f}  # sigma {sigma_m:.1f} m")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def _poses(solution: Solution) -> Iterator[list[float]]:
    """The track's rows, with latitude and longitude if it has them."""
    for start in range(0, len(solution.track), _BATCH):
        rows = solution.track[start : start + _BATCH]
        lat_lon = solution.origin.to_lat_lon(rows[:, 1], rows[:, 2]) if solution.origin else ()
        yield from np.column_stack([rows, *lat_lon]).tolist()


def _earth_columns(solution: Solution) -> list[str]:
    return ["lat", "lon"] if solution.origin else []


def _degrees(lat_lon: Iterable[float]) -> list[str]:
    return [f"{each:z.8f}" for each in lat_lon]


def _number(value: float | None, form: str = ".4f") -> str:
    return "" if value is None or math.isnan(value) else format(value, f"z{form}")


def _text(text: str) -> str:
    """A cell that stays text, also for a spreadsheet that splits the line at semicolons."""
    parts = printable(text).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(_FORMULA_MARKS) else part for part in parts)


def _write_numbers(path: Path, header: str, form: str, rows: Iterable[Sequence[object]]) -> None:
    """CSV that needs no quoting. One format for a whole row is quicker than one for each cell."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header + "\n")
        file.writelines(form.format(*row).replace("nan", "") + "\n" for row in rows)


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
