import pytest

from launcher.deploy.hosts import Host, read_hosts, spread
from launcher.deploy.wiring import HostPort
from launcher.files.errors import InputError
from tests.deploy.plans import write_hosts
from tests.support import ROOT


def placement(hosts):
    return {host.name: areas for host, areas in spread(range(1, 8), hosts, None).items()}


def test_the_example_pins_two_areas_and_shares_the_rest():
    assert placement(read_hosts(ROOT / "examples" / "lab.toml")) == {
        "bench-1": (3, 4, 5),
        "pi@bench-2": (1, 2),
        "substation": (6, 7),
    }


def test_a_host_with_nothing_to_do_is_left_alone():
    assert placement((Host("a"), Host("b", areas=()))).keys() == {"a"}


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        ((Host("a", areas=(9,)), Host("b")), "there is no area 9"),
        ((Host("a", areas=(1,)), Host("b", areas=(1,))), "area 1 is pinned twice"),
        ((Host("a", areas=(1,)),), "area 2 has no host"),
        ((Host("a", ports="27001-27002"),), "host a needs 7 ports"),
    ],
)
def test_an_impossible_placement_is_refused(hosts, message):
    with pytest.raises(InputError, match=message):
        placement(hosts)


@pytest.mark.parametrize(
    "name", ["-V", "me@-V", "-l@a", "a b", "a'b", 'a"b', "$(id)", "`id`", "a;b", "a\n", "%h", ""]
)
def test_a_name_that_could_be_an_option_or_a_command_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=r"lab\.toml, line 1: .* is no host name"):
        read_hosts(write_hosts(tmp_path / "lab.toml", [{"name": name}]))


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        ([], "'host' is missing"),
        ([{"name": "a"}, {"name": "a"}], "listed twice"),
        ([{"name": "a", "adress": "b"}], "did you mean 'address'"),
        ([{"name": "a", "address": "b;c"}], "neither a host name nor an IP address"),
        ([{"name": "a", "address": "b:22"}], "neither a host name nor an IP address"),
        ([{"name": "a", "ports": "28000-27000"}], "ports must be a range"),
        ([{"name": "a", "ports": "22"}], "ports must be a range"),
        ([{"name": "a", "folder": ""}], "is no path"),
    ],
)
def test_a_bad_hosts_file_is_explained(tmp_path, hosts, message):
    with pytest.raises(InputError, match=message):
        read_hosts(write_hosts(tmp_path / "lab.toml", hosts))


@pytest.mark.parametrize(
    ("address", "listen"),
    [("127.0.0.1", "127.0.0.1"), ("::1", "[::1]"), ("bench", "0.0.0.0"), ("2001:db8::1", "[::]")],
)
def test_only_an_address_beyond_loopback_opens_a_port_to_the_network(address, listen):
    assert HostPort(address, 27001).listen == f"tcp://{listen}:27001"
