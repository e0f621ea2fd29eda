import re
import tomllib
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gkcm.core.errors import InputError
from gkcm.core.settings import BeaconSettings
from gkcm.onboard.config import TABLES, Config, load_config

PAGE = Path(__file__).parents[2] / "docs/configuration.md"
ORIGIN = "[frame]\nlat = 41\nlon = -70\n"
VEHICLE = """\
[bus]
input = "tcp://127.0.0.1:6710"    # 5° to port

[acoustics]
sound_speed_mps = 1480

[devices.modem]
driver = "micromodem"
port = "/dev/serial/by-id/modem"
address = 1
ping = "mini"
beacons = [2, 3]
interval_s = 4.0

[devices.dvl]
driver = "waterlinked"
port = "/dev/serial/by-id/dvl"
source = "dead_reckoning"
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "gkcm.toml"

    def load(text):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(path)

    return load


def test_what_a_file_leaves_out_has_its_default(load):
    assert load("") == load("version = 1") == load_config() == Config()
    config = load(VEHICLE)
    assert (config.bus.input, config.bus.output) == ("tcp://127.0.0.1:6710", "tcp://127.0.0.1:5711")
    assert (config.acoustics.sound_speed_mps, config.acoustics.range_sigma_m) == (1480, 1)
    assert [device.driver for device in config.devices.values()] == ["micromodem", "waterlinked"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_editors_file_reads_the_same(load, encoding, newline):
    assert load(VEHICLE.replace("\n", newline).encode(encoding)) == load(VEHICLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[acoustic]", "unknown table [acoustic]; did you mean `acoustics`?"),
        ("[acoustics]\nsound_speed = 1", "unknown key `sound_speed`; did you mean `sound_speed_mps`?"),
        ("[acoustics]\nRange-Sigma-M = 1", "did you mean `range_sigma_m`?"),
        ("[bus]\nouptut = ''", "[bus]: unknown key `ouptut`; did you mean `output`?"),
        ("[bus]\nqqq = 1", "the choices are input, output, "),
        ("[filter]\nrange_sigma_m = 1", "it belongs in [acoustics]"),
        ("window = 32", "unknown key `window` above the first table; it belongs in [filter]"),
        ("[filter]\nwindow = '32'", "[filter]: window = '32': expected `int`, got `str`"),
        ("[filter]\nwindow = 2", "[filter]: window must be from 16"),
        ("[acoustics]\nrange_sigma_m = nan", "range_sigma_m must be from"),
        ("[acoustics]\nrange_sigma_m = 0,5", "line 2"),
        ("bus = 1", "`bus` must be a table"),
        ("[devices]\ndriver = 'pd6'", "as in [devices.NAME]"),
        ("[devices.dvl]\nport = 'a'", "[devices.dvl] needs `driver`"),
        ("[devices.dvl]\ndirver = 'pd6'", "did you mean `driver`?"),
        ("[devices.dvl]\ndriver = 'water_linked'", "did you mean `waterlinked`?"),
        ("[devices.dvl]\ndriver = ''", "unknown driver ''; the choices are micromodem"),
        ("[devices.'../dvl']\ndriver = 'pd6'", "a device's name is"),
        (VEHICLE.replace("interval_s", "interval"), "[devices.modem]: unknown key `interval`; did you mean"),
        (VEHICLE.replace('"mini"', '"minni"'), "did you mean `mini`?"),
        (VEHICLE + "max_age_s = 1", "it belongs in [filter] or [checkpoint]"),
        ("[beacons.north]\nx = 1", "[beacons.north]: a surveyed position needs both x and y"),
        ("[frame]\nlat = 91\nlon = 0", "[frame]: lat must be from -90 to 90, not 91"),
        ("[beacons.a]\nlat = 4130.5\nlon = 0", "[beacons.a]: lat must be from -90 to 90"),
        ("[beacons.a]\nlat = 41\nlon = -70\nx = 0\ny = 0", "[beacons.a]: give the survey as lat and lon, or"),
        (ORIGIN + "[beacons.a]\nlat = -70\nlon = 41", "[beacons.a]: lat and lon are 15,"),
        (ORIGIN + "[beacons.a]\nlat = 43\nlon = -70", "lat and lon are 222 km from those of [frame]"),
        (ORIGIN + "[beacons.a]\nx = 3e5\ny = 4e5", "[beacons.a]: x and y are 500 km from the origin"),
        ("[beacons.a]\nlat = 1\nlon = 9\n[beacons.b]\nlat = -1\nlon = 9", "from those of [beacons.a]"),
        ("[bridges.b]\nport = 'a'", "[bridges.b] needs `kind`, one of nmea, mavlink, moos, ros2"),
        ("[bridges.b]\nkind = 'ros'", "unknown kind 'ros'; did you mean `ros2`?"),
        ("[bridges.b]\nkind = 'nmea'", "[bridges.b]: needs `port`"),
        ("[bridges.b]\nkind = 'nmea'\nport = 'udpout:localhost:1'", "udp://HOST:PORT"),
        ("[bridges.b]\nkind = 'nmea'\nport = 'a'\nbaud = 4800", "rate_hz must be under 1.95"),
        ("[bridges.b]\nkind = 'mavlink'\nport = 'a'\ninputs = ['gps', 'dlv']", "inputs cannot be 'dlv'"),
        ("[bridges.b]\nkind = 'ros2'\nodometry_topic = 'gkcm/odometry'", "is the bridge's own output"),
        (VEHICLE + "[bridges.dvl]\nkind = 'ros2'", "[bridges.dvl] and [devices.dvl] need different names"),
        ("[beacons.north]\ndepth = 1", "did you mean `depth_m`?"),
        ("[bus]\noutput = 'tcp://*:5711'", "is open to other computers"),
        ("[navigator]\nenabled = true\noutput = 'tcp://*:5712'", "is open to other computers"),
        ("[bus]\noutput = 'tcp://127.0.0.1:5710'", "must be different endpoints"),
        ("[bus]\nkey_file = 'k'\nclient_keys = ['topside.key']", "40-character public key"),
        ("[record]\ndirectory = 'mesures é'".encode("cp1252"), "save the file as UTF-8"),
        ("version = 2", "upgrade it"),
        pytest.param("#" * (1 << 21), "too large", id="huge"),
    ],
)
def test_a_mistake_is_named_with_its_file(load, text, message):
    with pytest.raises(InputError, match=rf"^\S+gkcm\.toml: .*{re.escape(message)}"):
        load(text)


def test_a_survey_may_cross_the_date_line_or_be_on_a_grid_of_its_own(load):
    assert load("[frame]\nlat = 0\nlon = 179.99\n[beacons.a]\nlat = 0\nlon = -179.99").beacons["a"].lon < 0
    assert load("[beacons.a]\nx = 5e5\ny = 4.6e6").beacons["a"].y == 4.6e6


def test_a_bridge_starts_the_navigator_unless_that_is_refused(load):
    bridge = "[bridges.ros]\nkind = 'ros2'\n"
    assert load(bridge).navigator.enabled
    assert not load(bridge + "[navigator]\nenabled = false").navigator.enabled


def test_a_file_that_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: No such file"):
        load_config(tmp_path / "absent.toml")


def test_a_relative_path_starts_at_the_file(tmp_path):
    (tmp_path / "gkcm.toml").write_text("[record]\ndirectory = 'records'\n[checkpoint]\ndirectory = '/run'")
    config = load_config(tmp_path / "gkcm.toml")
    assert (config.record.folder(), config.checkpoint.folder()) == (tmp_path / "records", Path("/run"))


KEYS = [(table, key) for table, kind in TABLES.items() for key in kind.__struct_fields__]
VALUES = ["-1", "1e999", "1" + "0" * 400, "true", '"\\u0000"', "[]", "[1, 'a', 2]", "{a = 1}", "1979-05-27"]


@given(st.sampled_from(KEYS))
def test_no_value_of_any_key_gives_a_traceback(load, place):
    for value in VALUES:
        try:
            load("[{}]\n{} = {}".format(*place, value))
        except InputError as error:
            assert place[1] in str(error)


@pytest.mark.parametrize(("table", "kind"), [*TABLES.items(), ("beacons.NAME", BeaconSettings)])
def test_the_docs_give_every_key_and_its_default(table, kind):
    page = PAGE.with_name("devices.md") if table == "dead_reckoning" else PAGE
    section = re.split(rf"^(?:##|\|) `\[{table}\]`", page.read_text(), flags=re.MULTILINE)[1].partition(
        "\n## "
    )[0]
    rows = re.findall(r"^\| `(\w+)` \| (?:`(.+?)`|none) \|", section, re.MULTILINE)
    documented = {key: tomllib.loads(f"v = {text}")["v"] if text else None for key, text in rows}
    defaults = {field.name: field.default for field in msgspec.structs.fields(kind)}
    assert documented == msgspec.json.decode(msgspec.json.encode(defaults))


def test_the_docs_examples_load(load):
    examples = re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)
    assert examples and all(load(example) != Config() for example in examples)


@pytest.mark.parametrize(
    ("kind", "page"), [("nmea", "bridges"), ("mavlink", "ardusub"), ("moos", "moos"), ("ros2", "ros2")]
)
def test_a_bridges_page_gives_its_keys_and_an_example(load, kind, page):
    text, common = (PAGE.with_name(f"{name}.md").read_text() for name in (page, "bridges"))
    (bridge,) = load(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[0]).bridges.values()
    assert bridge.kind == kind
    for field in msgspec.structs.fields(bridge):
        (cell,) = re.findall(rf"^\| [^|]*`{field.name}`[^|]* \| (.+?) \|", common + text, re.MULTILINE)[-1:]
        default = field.default_factory() if callable(field.default_factory) else field.default
        default = None if field.required else msgspec.json.decode(msgspec.json.encode(default))
        if (kind, field.name) != ("mavlink", "rate_hz"):  # which is given in words
            assert (None if cell == "none" else tomllib.loads(f"v = {cell.strip('`')}")["v"]) == default


def test_a_cast_is_read_from_beside_the_configuration_unless_it_is_not_wanted(tmp_path, caplog):
    (tmp_path / "gkcm.toml").write_text('[acoustics]\nsound_profile = "cast.vel"\n[beacons.a]\ndepth_m = 90')
    assert load_config(tmp_path / "gkcm.toml", with_cast=False).sound_profile is None
    with pytest.raises(InputError, match=r"cannot read the cast .*cast\.vel"):
        load_config(tmp_path / "gkcm.toml")
    (tmp_path / "cast.vel").write_text("FTP NEW 2\n0 1510\n40 1495\n")
    assert load_config(tmp_path / "gkcm.toml").sound_profile == ((0, 1510), (40, 1495))
    assert "ends at 40 m, and beacon 'a' reaches 90 m" in caplog.text
