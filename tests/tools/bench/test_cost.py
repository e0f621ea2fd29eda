from gkcm.tools.cli import main


def test_the_cost_of_beacons_is_that_of_a_filter_that_finds_them(capsys):
    assert main(["bench", "beacons", "--quick", "--beacons", "3"]) == 0
    _, _, row = (line for line in capsys.readouterr().out.splitlines() if line.startswith("|"))
    count, range_ms, _, slowest_ms, _, tpr, _ = (
        float(cell.replace(",", "")) for cell in row.split("|")[1:-1]
    )
    assert count == 3 and 0 < range_ms < slowest_ms and tpr > 0.9
