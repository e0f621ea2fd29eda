import pytest
from msgspec.structs import replace

from gkcm.core.measurements import BeaconState, BeaconStatus, Integrity
from gkcm.onboard.messages import BeaconHealth, Condition, DeviceReport, Health, InputHealth, Pose
from gkcm.tools.commands.monitor_screen import Tone, render

NORTH = BeaconHealth.of(
    BeaconStatus(BeaconState.TRACKING, 9, 30_000, 10_000, 0, 2, {"too long": 10}, 0.5, 9, 9)
)
NORTH = replace(NORTH, place=(-1234.5, -2345.6))
COVARIANCE = [[5, 4, 0], [4, 5, 0], [0, 0, 1]]  # its axes have variances of 9 and 1
POSE = Pose(100, -1200, -3000, 0, 1070, COVARIANCE, 96, "a", lat=-41.5, lon=-170.25, integrity=Integrity.OK)


def words(health):
    return " ".join(" ".join(line.text for line in render(health, 79)).split())


def busy(beacons):
    """A vehicle with every kind of input, one bad device and one bad survey."""
    dvl = DeviceReport(device="dvl", driver="waterlinked", state=Condition.OK, counts={"frames": 7})
    topics = "odometry", "range", "fix", "velocity", "heading", "depth"
    return Health(
        t=0,
        utc_s=86_400 + 3723,
        uptime_s=72_000,
        state="running",
        session="0123456789abcdef",
        next_seq={"verdict": 123_456, "inlier": 100_000},
        devices=dict.fromkeys(("dvl", "compass", "depth"), dvl)
        | {"modem": replace(dvl, state=Condition.INVALID, detail="wrong baud\x1b[2J")},
        inputs=dict.fromkeys(topics, InputHealth(Condition.OK, "", 0.1, 42, 1)),
        beacons={f"transponder-{k}": NORTH for k in range(beacons - 1)}
        | {"last": replace(NORTH, survey_error_m=100, place=None, mirrored=True)},
        counts={"oversized": 3},
        advice=["the range noise of beacon north is at least 9 m, not the declared 1 m: raise range_sigma_m"],
        pose=POSE,
    )


def test_the_report_shows_states_rates_and_losses_and_no_control_codes():
    text = words(replace(busy(2), faults={"record": "No space left on device"}))
    for expected in (
        "at 01:02:03 UTC: 123456 verdicts, 100000 inliers",
        "x -1200.0 m, y -3000.0 m, depth 1070.0 m, lat -41.500000, lon -170.250000",
        "NO RECORD: No space left on device",
        "ADVICE: the range noise of beacon north is at least 9 m, not the declared 1 m: raise range_sigma_m",
        "modem invalid - waterlinked wrong baud?[2J; frames 7",
        "range ok 0.1 42 1",
        "transponder-0 tracking 40002 75% 2 0.50 -1234.5, -2345.6 too long 10",
        "mirrored SURVEY IS 100 m OFF; too long 10",
        "session 0123456789abcdef; oversized 3",
    ):
        assert expected in text


@pytest.mark.parametrize(
    ("changes", "text", "tone"),
    [
        ({}, "position ok: sigma 3.00 m, last aided 4 s ago", Tone.GOOD),
        ({"aided_t": 10}, "position ok: sigma 3.00 m, last aided 90 s ago", Tone.WARNING),
        ({"aided_t": None, "integrity": Integrity.UNCHECKED}, "unchecked: sigma 3.00 m, never", Tone.WARNING),
        ({"integrity": Integrity.CONFLICT}, "position in CONFLICT, do not use it", Tone.ALARM),
    ],
)
def test_the_second_line_says_whether_to_believe_the_position(changes, text, tone):
    line = render(Health(t=0, state="running", pose=replace(POSE, **changes)), 79)[1]
    assert text in line.text and line.tone is tone


@pytest.mark.parametrize(("beacons", "shown"), [(3, 3), (12, 12), (32, 11)])
def test_on_a_small_screen_what_is_well_gives_way_and_no_row_is_cut(beacons, shown):
    lines = [line.text for line in render(busy(beacons), 79, 24)]
    assert len(lines) <= 24 and max(map(len, lines)) <= 79
    assert sum("tracking" in line and line.endswith(("-2345.6", "mirrored")) for line in lines) == shown
    text = "\n".join(lines)
    assert all(each in text for each in ("position ok", "range_sigma_m", "wrong baud", "SURVEY IS 100 m OFF"))
    assert (f"{beacons - shown} more beacons are tracking" in text) == (shown < beacons)


def test_a_screen_that_is_too_small_for_the_warnings_says_so():
    lines = render(busy(3), 40, 5)
    assert len(lines) == 5 and "more lines" in lines[-1].text
