"""Casts as each program writes them. The files are constructed from the formats' descriptions."""

import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gkcm.core.errors import InputError
from gkcm.core.refraction import Refraction
from gkcm.onboard.cast.profile import advice_on_depths, read_profile

PROFILE = ((0.5, 1510.25), (20.0, 1502.5), (150.0, 1489.75))


def rows(layout, profile=PROFILE):
    return "".join(layout.format(depth, speed) + "\n" for depth, speed in profile)


def sea_bird(*names):
    listed = "".join(f"# name {place} = {name}\n" for place, name in enumerate(names))
    return f"* Sea-Bird SBE 9 Data File:\n** Depth: 600 ft\n{listed}# bad_flag = -9.990e-29\n*END*\n"


DEPTH, SPEED = "depSM: Depth [salt water, m]", "svCM: Sound Velocity [Chen-Millero, m/s]"
PRESSURE, CELSIUS = "prDM: Pressure, Digiquartz [db]", "t090C: Temperature [ITS-90, deg C]"
CASTAWAY = (
    "% Device,CC1435005\n% Start latitude,41.5\n% Calibration offsets,0,0\n%\n"
    "Pressure (Decibar),Depth (Meter),Temperature (Celsius),Conductivity (MicroSiemens per Centimeter),"
    "Salinity (Practical Salinity Scale),Sound velocity (Meters per Second)\n"
)
FILES = {
    "cnv": sea_bird(PRESSURE, "avgsvCM: Average Sound Velocity [Chen-Millero, m/s]", DEPTH, SPEED)
    + rows("      9.000    1500.00 {:10.3f} {:10.2f}")
    + "      9.000    1500.00    160.000 -9.990e-29\n",
    "asvp": "( SoundVelocity  1.0 0 202603212242 22.5 -156.5 -1 0 0 MVP01 P 0003 )\n" + rows("{} {}"),
    "svp": "[SVP_VERSION_2]\n2026 03.svp\nSection 2026-080 08:00:00 41:30:00 -70:42:00\n0 1400\n500 1400\n"
    "Section 2026-080 12:00:00 41:30:00 -70:42:00\n" + rows("  {}  {}"),
    "vel": "FTP NEW 2\n" + rows("{} {}"),
    "castaway": CASTAWAY + rows("9,{},12.5,40000,33,{}"),
    "bare": rows("{}\t{}"),
    "titled": "Depth and sound speed at station 4\n\n# by hand\n" + rows("{}, {}") + ",\n",
    "spaced header": "# Depth (m)  Temp (°C)  Sound Speed (m/s)\n" + rows("{} 12.5 {}"),
    "speed first": '"time","sound_speed_mps","depth_m"\n' + rows("12:00:01,{1},{0}") + "12:00:02,,200\n",
    "semicolons": "Tiefe;Schall\nm;m/s\n" + rows("{};{}").replace(".", ","),
    "decimal commas": rows("{} {}").replace(".", ","),
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "cast.txt").write_bytes(text.encode(encoding))
        return read_profile(tmp_path / "cast.txt")

    return read


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_profile_however_it_is_saved(read, name):
    for encoding, line_end in (("utf-8", "\n"), ("utf-8-sig", "\r"), ("utf-16", "\r\n"), ("cp1252", "\r\n")):
        assert read(FILES[name].replace("\n", line_end), encoding) == PROFILE


def test_a_raw_cast_gives_its_way_down_without_the_air_the_soak_or_the_heave(read):
    def ramp(start, end):
        return [each / 100 for each in range(100 * start, 100 * end, 1 if end > start else -1)]

    unwanted = [[(depth, 1450) for depth in ramp(*ends)] for ends in ((1, 10), (10, 1), (40, 42), (99, 0))]
    down = [(depth, 1520 - depth / 4) for depth in ramp(1, 100)]
    soak, heave, up = unwanted[0] + unwanted[1], unwanted[2], unwanted[3]
    cast = [(-0.3, 340), (0.1, 0), *soak, *down[:3900], *heave, *down[3900:], *up]
    profile = read(sea_bird(DEPTH, SPEED) + rows("{} {}", cast))
    assert len(profile) <= 501 and (profile[0][0], profile[-1][0]) == pytest.approx((1, 100), abs=0.1)
    assert [speed for _, speed in profile] == pytest.approx([1520 - depth / 4 for depth, _ in profile])


@pytest.mark.parametrize(
    ("name", "salts"),
    [("sal00: Salinity, Practical [PSU]", (35, 35)), ("c0S/m: Conductivity [S/m]", (4.2914, 3.2707))],
)
def test_the_speed_is_computed_where_the_cast_has_none(read, name, salts):
    """The speeds are by Mackenzie's equation of 1981, and the depth is by UNESCO's formula of 1983."""
    top, bottom = read(sea_bird(PRESSURE, CELSIUS, name) + f"0 15 {salts[0]}\n1000 3.6 {salts[1]}\n")
    assert top == pytest.approx((0, 1506.7), abs=0.2) and bottom == pytest.approx((989.5, 1481.0), abs=0.5)


def test_only_a_cast_without_speeds_needs_gsw(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "gsw", None)
    assert read(sea_bird(PRESSURE, SPEED) + "0 1500\n100 1490\n")[1] == pytest.approx((99.1, 1490), abs=0.1)
    with pytest.raises(InputError, match=r"line 1: there is no column of sound speeds.*pip install gsw"):
        read("depth,temperature,salinity\n0,15,35\n100,10,35\n")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "line 1: the file is empty"),
        ("depth,speed\n", "line 1: the file ends here"),
        (sea_bird(DEPTH, SPEED), "line 6: the file ends here"),
        ("FTP NEW 2\n0 4954.1\n65 4929.5\n", "line 2: .* feet"),
        ("depth_ft,speed\n" + rows("{},{}"), "line 1: .* feet"),
        ("depth,speed\nft,m/s\n" + rows("{},{}"), "line 2: .* feet"),
        (FILES["castaway"].replace("Depth (Meter)", "Depth (Feet)"), "line 5: .* feet"),
        (sea_bird("depSF: Depth [salt water, ft]", SPEED) + rows("{} {}"), "line 3: .* feet"),
        (sea_bird("prDE: Pressure, Digiquartz [psi]", SPEED) + rows("{} {}"), "line 3: .* decibars"),
        (rows("{} {}", PROFILE[::-1]), "line 2: .* upside down"),
        (rows("-{} {}"), "line 2: .* upside down"),
        (rows("{1} {0}"), "line 1: .* columns swapped"),
        ("0 1500\n200 1490\n30 1495\n40 1494\n", "line 3: .* out of order"),
        ("0,15OO\n10,1500\n20,1500\n", "line 1: the speed is not a plain number"),
        ("depth,speed\nO,1500\n10,1500\n20,1500\n", "line 2: the depth is not a plain number"),
        ("0,1500\n10,1500\n20,14", "line 3: water has no sound speed of 14"),
        ("0 12 1500\n10 11 1499\n", "line 1: there are 3 columns"),
        ("depth,temperature\n0,12\n10,11\n", "line 1: the columns must include"),
        ("5 1500\n5 1501\n", "line 2: every row is at 5 m"),
    ],
)
def test_a_cast_that_cannot_be_used_is_refused_with_its_file_and_line(read, text, error):
    with pytest.raises(InputError, match=rf"cast\.txt, {error}"):
        read(text)


@given(st.sampled_from(sorted(FILES)), st.integers(0, 400), st.text('0123456789e-.,; \n"\0x', max_size=6))
def test_a_spoilt_cast_is_refused_or_is_one_that_the_filter_takes(tmp_path_factory, name, from_end, junk):
    path, text = tmp_path_factory.getbasetemp() / "spoilt", FILES[name]
    at = len(text) - from_end % min(len(text), 120)
    path.write_text(text[:at] + junk + text[at + 2 :], encoding="utf-8")
    try:
        profile = read_profile(path)
    except InputError as error:
        assert "spoilt, line " in str(error)
    else:
        assert 85 < Refraction(profile, 1500).straight_m(100, 5, 5) < 125


def test_whatever_is_deepest_below_the_cast_is_named():
    assert advice_on_depths(PROFILE, {"the vehicle": 152, "beacon 'a'": None}.items()) == []
    (advice,) = advice_on_depths(PROFILE, {"the vehicle": 170, "beacon 'a'": 400}.items())
    assert "ends at 150 m, and beacon 'a' reaches 400 m" in advice and "extended" in advice
